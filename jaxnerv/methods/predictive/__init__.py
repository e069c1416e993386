"""Frames drawn from their decoded neighbours. docs/predictive.md is the map."""
