"""Bilinear enlargement of maps that may be windows onto a larger one."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence


def enlarge(features: Array, stride: int, inside: tuple[Array, Array]) -> Array:
    """(n, h, w, c) features, `stride` times as high and wide, with pixel centres aligned.

    `inside` marks the (n, h) rows and the (n, w) columns that exist. It clamps at the edge of
    those, as at the map's own.
    """
    for axis, exists in enumerate(inside, 1):
        features = _along(fence(features), stride, exists, axis)
    return features


def _along(features: Array, stride: int, exists: Array, axis: int) -> Array:
    """As sums of shifted copies, since the gradient of a gather is a slow scatter."""
    length = features.shape[axis]
    padded = jnp.pad(features, [(int(at == axis),) * 2 for at in range(4)])
    exists = jnp.pad(exists, ((0, 0), (1, 1)))
    offsets = ((np.arange(stride) + 0.5) / stride - 0.5).astype(np.float32)
    enlarged = own = jnp.expand_dims(features, axis + 1)
    for first, shares in ((0, np.maximum(-offsets, 0)), (2, np.maximum(offsets, 0))):
        neighbour = lax.slice_in_dim(padded, first, first + length, axis=axis)
        weights = exists[:, first : first + length, None] * shares
        weights = jnp.expand_dims(weights, (3, 4) if axis == 1 else (1, 4))
        enlarged += weights * (jnp.expand_dims(neighbour, axis + 1) - own)
    return lax.collapse(fence(enlarged), axis, axis + 2)
