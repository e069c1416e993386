"""Evaluates a function of pixels a block at a time, so that working memory ignores their number."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def in_blocks(function: Callable[[Array], Array], count: int, *, block: int | None) -> Array:
    """`function(arange(count))`, for a function that gives each index its own row.

    A backward pass computes each block again. With no `block`, all go at once.
    """
    if block is None or count <= block:
        return function(jnp.arange(count))

    @jax.checkpoint
    def rows(index: Array) -> Array:
        return function(jnp.minimum(index * block + jnp.arange(block), count - 1))

    return lax.collapse(lax.map(rows, np.arange(-(-count // block), dtype=np.int32)), 0, 2)[:count]


def over_grid(
    function: Callable[[Array], Array], axes: tuple[Array | np.ndarray, ...], *, block: int | None
) -> Array:
    """`function` of every combination of the axes' values: (points, axes) → (points, channel)."""
    shape = tuple(len(axis) for axis in axes)

    def at(indices: Array) -> Array:
        places = jnp.unravel_index(indices, shape)
        return function(
            jnp.stack([jnp.asarray(x)[i] for x, i in zip(axes, places, strict=True)], 1)
        )

    return in_blocks(at, math.prod(shape), block=block).reshape(*shape, -1)


def centres(count: int) -> np.ndarray:
    """The middles of `count` equal cells of [0, 1]."""
    return ((np.arange(count) + 0.5) / count).astype(np.float32)
