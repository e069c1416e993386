"""Reads arrays between their entries, or more coarsely. Positions beyond an edge read the edge."""

import jax.numpy as jnp
from einops import reduce
from jax import Array


def between_rows(rows: Array, positions: Array) -> Array:
    """`rows[positions]`, for fractional positions of shape (n,)."""
    rows = jnp.asarray(rows)
    low, high, share = _around(positions, len(rows))
    share = share.reshape(-1, *[1] * (rows.ndim - 1))
    return (1 - share) * rows[low] + share * rows[high]


def warp(planes: Array, down: Array, right: Array) -> Array:
    """Takes each pixel of (channel, height, width) from so many pixels further down and right."""
    channels, height, width = planes.shape
    top, bottom, y = _around(jnp.arange(height)[:, None] + down, height)
    first, second, x = _around(jnp.arange(width) + right, width)
    pixels = jnp.reshape(planes, (channels, -1))

    def along(row: Array) -> Array:
        return (1 - x) * pixels[:, row * width + first] + x * pixels[:, row * width + second]

    return (1 - y) * along(top) + y * along(bottom)


def average_pool(frames: Array, factor: int) -> Array:
    """Means over factor × factor blocks; the edge repeats to fill the last ones."""
    if factor == 1:
        return frames
    padding = [(0, 0), *((0, -side % factor) for side in frames.shape[1:3]), (0, 0)]
    padded = jnp.pad(frames, padding, mode="edge")
    return reduce(padded, "t (h i) (w j) c -> t h w c", "mean", i=factor, j=factor)


def _around(positions: Array, count: int) -> tuple[Array, Array, Array]:
    positions = jnp.clip(positions, 0, count - 1)
    low = jnp.floor(positions).astype(jnp.int32)
    return low, jnp.minimum(low + 1, count - 1), positions - low
