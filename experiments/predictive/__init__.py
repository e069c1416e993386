"""Measurements of the default codec, other than its curves of rate and distortion."""
