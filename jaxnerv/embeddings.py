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
    """How evenly embeddings spread over the unit sphere: CNeRV's equation 5.

    Args:
        embeddings: (frames, ...), with at least two frames.

    Returns:
        −log of the mean of exp(−2‖a − b‖²) over distinct pairs. The sign is that of the paper's
        table 21, so equal rows give 0 and orthogonal ones 4.

    Examples:
        >>> round(float(embeddings.uniformity(np.eye(3))))
        4
    """
    units = _on_sphere(embeddings)
    first, second = jnp.triu_indices(len(units), 1)
    return _soft_mean(2 - 2 * (units @ units.T)[first, second])


def neighbour_distance(embeddings: ArrayLike) -> Array:
    """The measure of `uniformity` over consecutive frames alone, as in CNeRV's table 21.

    Divided by `uniformity`, it is the paper's normalised distance.

    Args:
        embeddings: (frames, ...), with at least two frames.

    Examples:
        >>> round(float(embeddings.neighbour_distance(np.eye(3))))
        4
    """
    return _soft_mean(jnp.square(jnp.diff(_on_sphere(embeddings), axis=0)).sum(1))


def linear_cka(first: ArrayLike, second: ArrayLike) -> Array:
    """How alike two embeddings of the same frames are: CNeRV's equation 6.

    Args:
        first: (frames, ...), with at least two frames.
        second: (frames, ...), of any width.

    Returns:
        A value from 0 to 1, which is 1 if they differ only by a rotation and a scale.

    Examples:
        >>> round(float(embeddings.linear_cka(np.eye(3), -2 * np.eye(3))), 3)
        1.0
    """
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
