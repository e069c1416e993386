"""Normalisations that keep no state, so a frame never depends on its neighbours in a batch."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence

_EPSILON = 1e-5


def instance_norm(features: Array) -> Array:
    """Standardises each channel of each map of (batch, ..., channel); no learned terms."""
    space = tuple(range(1, features.ndim - 1))
    centred = features - features.mean(space, keepdims=True)
    return centred * lax.rsqrt((centred**2).mean(space, keepdims=True) + _EPSILON)


class ReferenceBatchNorm(nn.Module):
    """Batch norm with statistics from the first `references` maps, which the caller holds fixed."""

    references: int

    @nn.compact
    def __call__(self, features: Array) -> Array:
        reference = lax.collapse(features[: self.references], 0, -1)
        scale = self.param("scale", nn.initializers.ones, features.shape[-1:], "float32")
        bias = self.param("bias", nn.initializers.zeros, features.shape[-1:], "float32")
        centred = features - reference.mean(0)
        return centred * lax.rsqrt(reference.var(0) + _EPSILON) * scale + bias


def layer_norm(features: Array) -> Array:
    """Standardises the last axis; no learned terms."""
    # Fenced, or each reduction would compute all that comes before it again.
    centred = fence(features - fence(features).mean(-1, keepdims=True))
    factor = fence(lax.rsqrt((centred**2).mean(-1, keepdims=True) + 1e-6))
    factor = fence(jnp.broadcast_to(factor, centred.shape), forward=False)
    return fence(centred * factor, forward=False)


class LayerNorm(nn.Module):
    """Standardises the last axis, then scales and shifts each channel."""

    @nn.compact
    def __call__(self, features: Array) -> Array:
        scale = self.param("scale", nn.initializers.ones, features.shape[-1:], "float32")
        bias = self.param("bias", nn.initializers.zeros, features.shape[-1:], "float32")
        return fence(layer_norm(features) * scale + bias)
