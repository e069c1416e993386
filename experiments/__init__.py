"""A package for each paper and benchmark, run with `python -m`, with its results beside it."""
