"""Estimates for several GPUs."""
