"""Trains the networks that the predictive method shares between all files."""
