"""One script per paper, plus speed and rate-distortion. Each writes DIR/results.json."""
