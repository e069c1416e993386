"""Fits a network to frames within a budget. It knows nothing of files."""
