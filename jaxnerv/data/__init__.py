"""Sets of clips: finding, splitting, sampling and loading them."""
