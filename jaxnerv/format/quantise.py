"""NeRV's equation 4, with the grid shifted so that zero lies on it."""

from typing import NamedTuple

import numpy as np

from jaxnerv.learn.constraints import Grid

LEAST_BITS, MOST_BITS = 2, 16
_LEAST_STEP = 2.0**-100  # far from the subnormal numbers, which some devices flush to zero


class Quantised(NamedTuple):
    """Integers, and the step that they count: one for each channel, or with all their axes."""

    levels: np.ndarray
    step: np.ndarray

    def values(self) -> np.ndarray:
        """The float32 tensor. It is exact: 16 bits of level times 8 bits of step."""
        return np.asarray(self.levels.astype(np.float32) * self.step)


def channel_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a tensor's grid. A vector has one step, as a step per value saves nothing."""
    return shape[-1:] if len(shape) > 1 else ()


def span_grid(values: np.ndarray, *, bits: float, per_channel: bool = False) -> Grid:
    """At most 2**bits evenly spaced values that span the tensor, or each channel, and zero.

    `bits` may be fractional.
    """
    channels = channel_shape(values.shape)
    axes = tuple(range(values.ndim - 1)) if per_channel and channels else None
    least = np.minimum(values.min(axes), 0).astype(np.float64)
    most = np.maximum(values.max(axes), 0).astype(np.float64)
    step = up_to_bfloat16(np.maximum((most - least) / (2**bits - 1), _LEAST_STEP))
    low = np.rint(least / step)
    fields = step, low, low + np.ceil(2**bits - 1)
    return Grid(*(np.full(channels, field, np.float32) for field in fields))


def quantise(values: np.ndarray, grid: Grid) -> Quantised:
    """The nearest points of the grid."""
    levels = np.clip(np.rint(values / grid.step), grid.low, grid.high)
    return Quantised(np.asarray(levels, np.int32), np.asarray(grid.step))


def up_to_bfloat16(step: np.ndarray) -> np.ndarray:
    """Steps are stored in two bytes. Rounding up keeps the whole range within the grid."""
    mantissa, exponent = np.frexp(step)
    return np.ldexp(np.ceil(mantissa * 256) / 256, exponent)
