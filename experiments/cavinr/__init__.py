"""CAVINR's trainer and tables."""
