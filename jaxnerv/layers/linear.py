"""Dense and convolution layers, initialised as the papers' PyTorch code does."""

import math
from collections.abc import Callable

import flax.linen as nn
import jax
from einops import rearrange
from jax import Array

from jaxnerv.layers.convolution import convolve
from jaxnerv.layers.cpu.fusion import fence


def fan_in_uniform(key: Array, shape: tuple[int, ...], fan_in: float) -> Array:
    """PyTorch's default initialiser."""
    bound = 1 / math.sqrt(fan_in)
    return jax.random.uniform(key, (math.prod(shape),), "float32", -bound, bound).reshape(shape)


def add_bias(features: Array, bias: Array) -> Array:
    """Their sum. The bias's gradient reads the stored cotangent, rather than computing it again."""
    return fence(features + bias, forward=False)


class Dense(nn.Module):
    """An affine map of the last axis; weights start uniform in ±1/√fan-in."""

    width: int
    use_bias: bool = True
    zero_bias: bool = False
    """Whether the bias starts at zero."""

    @nn.compact
    def __call__(self, features: Array) -> Array:
        fan_in = features.shape[-1]
        kernel = self.param("kernel", fan_in_uniform, (fan_in, self.width), fan_in)
        if features.ndim == 4:
            mapped = convolve(features, kernel[None, None])
        else:  # fenced, or each of an optimiser's loops would transpose the gradient again
            mapped = features @ fence(kernel, forward=False)
        if self.use_bias:
            mapped = add_bias(mapped, _bias(self, fan_in))
        return mapped


class Conv(nn.Module):
    """A same-padded square convolution; weights start uniform in ±1/√fan-in."""

    width: int
    side: int = 3
    zero_bias: bool = False

    @nn.compact
    def __call__(self, features: Array) -> Array:
        shape = (self.side, self.side, features.shape[-1], self.width)
        fan_in = math.prod(shape[:3])
        kernel = self.param("kernel", fan_in_uniform, shape, fan_in)
        return add_bias(convolve(features, kernel), _bias(self, fan_in))


def _bias(layer: Dense | Conv, fan_in: int) -> Array:
    return layer.param(
        "bias", fan_in_uniform, (layer.width,), math.inf if layer.zero_bias else fan_in
    )


class Affine(nn.Module):
    """The weights of a `Dense` as a plain function, which can be called inside `lax.map`."""

    fan_in: int
    width: int
    use_bias: bool = True
    gain: float = 1.0
    """Widens the range that the kernel starts in."""

    @nn.compact
    def __call__(self) -> Callable[[Array], Array]:
        shape = (self.fan_in, self.width)
        kernel = self.param("kernel", fan_in_uniform, shape, self.fan_in / self.gain**2)
        if not self.use_bias:
            return lambda features: features @ kernel
        bias = self.param("bias", fan_in_uniform, (self.width,), self.fan_in)
        return lambda features: features @ kernel + bias


class Downsample(nn.Module):
    """A convolution whose kernel equals its stride, which divides the map's sides."""

    width: int
    stride: int

    @nn.compact
    def __call__(self, features: Array) -> Array:
        shape = (self.stride, self.stride, features.shape[-1], self.width)
        fan_in = math.prod(shape[:3])
        kernel = self.param("kernel", fan_in_uniform, shape, fan_in)
        cells = rearrange(features, "n (h i) (w j) c -> n h w (i j c)", i=shape[0], j=shape[1])
        mapped = convolve(cells, kernel.reshape(1, 1, fan_in, self.width))
        return add_bias(mapped, self.param("bias", fan_in_uniform, (self.width,), fan_in))
