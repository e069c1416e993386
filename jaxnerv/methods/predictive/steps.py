"""Quantisation steps, and the integer logarithm that numbers them."""

from typing import Any, TypeVar

import numpy as np
from jax import Array

Integers = TypeVar("Integers", Array, np.ndarray)

PER_OCTAVE = 16
COARSEST = 12 * PER_OCTAVE - 1
FINENESS = 4
"""Steps count in so many parts of a plane's unit."""
ZONE = 32
"""The side of the smallest area that has a step of its own, in pixels."""


def step_size(index: Integers) -> Integers:
    return (PER_OCTAVE + (index & 15)) << (index >> 4)


def log_size(values: Integers) -> Integers:
    """About 16 × log2 of positive integers, exact below 2²⁴. A step's is its index plus 64."""
    floats: Any = values.clip(max=(1 << 24) - 1).astype(np.float32)
    return (floats.view(np.int32) >> 19) - 127 * PER_OCTAVE


def index_of(size: np.ndarray) -> np.ndarray:
    """The fractional index of a step of any size."""
    fraction, exponent = np.frexp(size / PER_OCTAVE)
    return PER_OCTAVE * (exponent + 2 * fraction - 2)


def spread(zones: Integers, shape: tuple[int, ...], pixels: int) -> Integers:
    """A map of zones, read at the corner of each entry of a grid with `pixels` between entries."""
    for axis, length in enumerate(shape):
        if pixels <= ZONE:
            zones = zones.repeat(ZONE // pixels, axis)
        else:
            zones = zones[(slice(None),) * axis + (slice(None, None, pixels // ZONE),)]
        margins = [(0, max(length - zones.shape[axis], 0) * (x == axis)) for x in range(2)]
        zones = zones.__array_namespace__().pad(zones, margins, "edge")  # type: ignore[union-attr]
    return zones[: shape[0], : shape[1]]
