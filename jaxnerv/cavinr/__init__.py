"""CAVINR and its baselines as a training job: settings, batches and scores."""
