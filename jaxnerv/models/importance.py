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
            np.tri(x.shape[-1] + 1, x.shape[-1], -1, np.float32),
            lax.collapse(x * x, 0, -1).T,
            precision="highest",
        )
        for x in grids
    ]

    def depths_at(log_price: Array) -> list[Array]:
        return [_best_depths(x, jnp.exp(log_price)) for x in energies]

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        fits = sum(x.sum() for x in depths_at(middle)) <= budget
        return jnp.where(fits, bounds[0], middle), jnp.where(fits, middle, bounds[1])

    depths = depths_at(lax.fori_loop(0, _HALVINGS, halve, _LOG_PRICES)[1])
    return [x.reshape(grid.shape[:-1]) for x, grid in zip(depths, grids, strict=True)]


def _best_depths(energies: Array, price: Array) -> Array:
    """For (depth, cell) energies, the depths that gain the most, and of equals the least."""
    depths = np.arange(len(energies), dtype=np.int32)[:, None]
    # A gain of zero or more sorts as its bits do, so one `max` finds it and, in its last byte,
    # its depth. `argmax` is not vectorised on a CPU.
    gains = lax.bitcast_convert_type((energies - price * depths).astype(jnp.float32), jnp.int32)
    return 255 - (jnp.max((gains | 255) - depths, 0) & 255)


def kept(grid: Array, depths: Array) -> Array:
    """The grid with zeros beyond each cell's depth."""
    return jnp.where(np.arange(grid.shape[-1]) < depths[..., None], grid, 0)
