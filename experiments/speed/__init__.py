"""Steps against PyTorch twins."""
