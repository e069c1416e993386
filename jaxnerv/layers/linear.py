"""Dense and convolution layers, initialised as the papers' PyTorch code does."""

import math

import flax.linen as nn
import jax
from jax import Array

from jaxnerv.layers.convolution import convolve


def fan_in_uniform(key: Array, shape: tuple[int, ...], fan_in: int) -> Array:
    """PyTorch's default initialiser."""
    bound = 1 / math.sqrt(fan_in)
    return jax.random.uniform(key, (math.prod(shape),), "float32", -bound, bound).reshape(shape)


class Dense(nn.Module):
    """An affine map of the last axis; weights start uniform in ±1/√fan-in."""

    width: int
    use_bias: bool = True

    @nn.compact
    def __call__(self, features: Array) -> Array:
        fan_in = features.shape[-1]
        mapped = features @ self.param("kernel", fan_in_uniform, (fan_in, self.width), fan_in)
        if self.use_bias:
            mapped += self.param("bias", fan_in_uniform, (self.width,), fan_in)
        return mapped


class Conv(nn.Module):
    """A same-padded square convolution; weights start uniform in ±1/√fan-in."""

    width: int
    side: int = 3

    @nn.compact
    def __call__(self, features: Array) -> Array:
        shape = (self.side, self.side, features.shape[-1], self.width)
        fan_in = math.prod(shape[:3])
        kernel = self.param("kernel", fan_in_uniform, shape, fan_in)
        return convolve(features, kernel) + self.param(
            "bias", fan_in_uniform, (self.width,), fan_in
        )
