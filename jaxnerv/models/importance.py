"""Importance maps: how many of a grid's channels each cell keeps, within a budget for all."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LOG_PRICES = (-25.0, 5.0)  # of a value, in squared error
_HALVINGS = 14


def choose_depths(grids: Sequence[Array], budget: Array | int) -> list[Array]:
    """For each cell of (..., channels) grids, how many leading channels to keep.

    Together they are at most `budget`, and hold as much of the grids' energy as so many can: a
    cell keeps what is worth a common price, which is found by bisection.
    """
    # Running sums as a product, which is far quicker than `cumsum` on a CPU.
    energies = [
        jnp.matmul(
            lax.collapse(x * x, 0, -1),
            np.tri(x.shape[-1] + 1, x.shape[-1], -1, np.float32).T,
            precision="highest",
        )
        for x in grids
    ]

    def depths_at(log_price: Array) -> list[Array]:
        costs = (jnp.exp(log_price) * np.arange(x.shape[1], dtype=np.float32) for x in energies)
        return [jnp.argmax(x - cost, 1) for x, cost in zip(energies, costs, strict=True)]

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        fits = sum(x.sum() for x in depths_at(middle)) <= budget
        return jnp.where(fits, bounds[0], middle), jnp.where(fits, middle, bounds[1])

    depths = depths_at(lax.fori_loop(0, _HALVINGS, halve, _LOG_PRICES)[1])
    return [x.reshape(grid.shape[:-1]) for x, grid in zip(depths, grids, strict=True)]


def kept(grid: Array, depths: Array) -> Array:
    """The grid with zeros beyond each cell's depth."""
    return jnp.where(np.arange(grid.shape[-1]) < depths[..., None], grid, 0)
