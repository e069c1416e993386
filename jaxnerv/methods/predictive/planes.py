"""Frames as the method holds them: three int16 planes of whole cells.

The planes are brightness and two colour differences. They are orthogonal, so a squared error in
them is one in RGB.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL

UNIT = 8
"""A plane's value for one level of 8-bit colour."""
BRIGHTEST = 3533
MOST_COLOUR = 1700

_LEAST = np.array([0, -MOST_COLOUR, -MOST_COLOUR], np.int32)[:, None, None]
_MOST = np.array([BRIGHTEST, MOST_COLOUR, MOST_COLOUR], np.int32)[:, None, None]
_AXES = np.array([(1, 1, 1), (1, 0, -1), (1, -2, 1)]) / np.sqrt([[3], [2], [6]])
_TO_RGB = np.rint(_AXES.T * (1 << 16) / UNIT).astype(np.int32)


def padded_shape(size: tuple[int, int]) -> tuple[int, int]:
    """The planes' (height, width) for frames of this (width, height)."""
    return size[1] + -size[1] % CELL, size[0] + -size[0] % CELL


@jax.jit
def to_planes(frame: Array) -> Array:
    colours = fence(jnp.moveaxis(frame, -1, 0)).astype(jnp.float32)
    planes = jnp.stack([sum(UNIT * float(a) * x for a, x in zip(axis, colours, strict=True))
                        for axis in _AXES])  # fmt: skip
    margins = [(0, 0), *((0, -side % CELL) for side in frame.shape[:2])]
    return jnp.pad(fence(jnp.rint(planes).astype(jnp.int16)), margins, "edge")


@functools.partial(jax.jit, static_argnames="size")
def to_frame(planes: Array, size: tuple[int, int]) -> Array:
    planes = planes[:, : size[1], : size[0]].astype(jnp.int32)
    sums = [row[0] * planes[0] + row[1] * planes[1] + row[2] * planes[2] for row in _TO_RGB]
    colours = [jnp.clip((x + (1 << 15)) >> 16, 0, 255).astype(jnp.uint8) for x in sums]
    return jnp.moveaxis(fence(jnp.stack(colours)), 0, -1)


def within_range(planes: Array) -> Array:
    """Any integers as valid planes."""
    return jnp.clip(planes, _LEAST, _MOST).astype(jnp.int16)


def block_sums(planes: Array, side: int) -> Array:
    """Of (..., height, width) planes, which zeros fill up to whole blocks."""
    margins = [(0, 0)] * (planes.ndim - 2) + [(0, -x % side) for x in planes.shape[-2:]]
    planes = jnp.pad(planes, margins) if any(x for _, x in margins) else planes
    rows = fence(functools.reduce(lax.add, [planes[..., k::side, :] for k in range(side)]))
    return functools.reduce(lax.add, [rows[..., k::side] for k in range(side)])
