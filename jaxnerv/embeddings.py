"""CNeRV's measures of a set of embeddings (its appendix A.8). Each has one row per frame.

A row of zeros has no direction, and equal rows have no alignment: those give NaN.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = ["linear_cka", "neighbour_distance", "uniformity"]

_SHARPNESS = 2  # t in equation 5


def uniformity(embeddings: ArrayLike) -> Array:
    """−log of the mean of exp(−2‖a − b‖²) over distinct pairs, on the unit sphere.

    The sign is that of the paper's table 21: 0 for equal rows, and 4 for orthogonal ones.
    """
    units = _on_sphere(embeddings)
    first, second = jnp.triu_indices(len(units), 1)
    return _soft_mean(2 - 2 * (units @ units.T)[first, second])


def neighbour_distance(embeddings: ArrayLike) -> Array:
    """The same over consecutive rows. Divided by `uniformity`, it is the normalised distance."""
    return _soft_mean(jnp.square(jnp.diff(_on_sphere(embeddings), axis=0)).sum(1))


def linear_cka(first: ArrayLike, second: ArrayLike) -> Array:
    """Equation 6: 1 for embeddings of the same frames that differ by a rotation and a scale."""
    a, b = (x @ x.T for x in (rows - rows.mean(0) for rows in map(_rows, (first, second))))
    return (a * b).sum() / (jnp.linalg.norm(a) * jnp.linalg.norm(b))


def _rows(embeddings: ArrayLike) -> Array:
    embeddings = jnp.asarray(embeddings, float)
    if embeddings.ndim < 2 or len(embeddings) < 2:
        raise ValueError(f"Give two or more rows of embeddings, not the shape {embeddings.shape}.")
    return embeddings.reshape(len(embeddings), -1)


def _on_sphere(embeddings: ArrayLike) -> Array:
    rows = _rows(embeddings)
    return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)


def _soft_mean(squared_distances: Array) -> Array:
    return jnp.log(len(squared_distances)) - jax.nn.logsumexp(-_SHARPNESS * squared_distances)
