"""FastNeRV (Chen et al., 2024), CAVINR's baseline: tokens that modulate a small NeRV's kernels."""

import dataclasses
import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.errors import InputError
from jaxnerv.layers.activations import gelu, unit_tanh
from jaxnerv.layers.convolution import convolve
from jaxnerv.layers.encodings import positional_encoding
from jaxnerv.layers.linear import fan_in_uniform
from jaxnerv.layers.upsampling import as_patches, shuffle
from jaxnerv.models.contract import frame_times
from jaxnerv.models.hypernetwork import Hypernetwork, HypernetworkConfig, TokenSets


@dataclasses.dataclass(frozen=True, kw_only=True)
class FastNeRVConfig(HypernetworkConfig):
    """The defaults give the decoder and the tokens the sizes of CAVINR's table 1."""

    name = "fastnerv"

    layers: int = 8
    strides: tuple[int, ...] = (4, 4, 4, 4)
    nerv_width: int = 16
    token_counts: tuple[int, ...] = (4, 128, 64)
    """For the NeRV's first layers. The others are the same for every clip."""
    token_widths: tuple[int, ...] = (256, 144, 72)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.clip_size != (math.prod(self.strides),) * 2:
            raise InputError("fastnerv: both sides of a clip must be the product of the strides.")
        sets = np.multiply(self.token_counts, self.token_widths)
        if any(math.prod(x) % size for x, size in zip(self.kernel_shapes, sets, strict=False)):
            raise InputError("fastnerv: each set of tokens must repeat evenly into its kernel.")

    def build(self) -> "FastNeRV":
        return FastNeRV(self)

    @property
    def values(self) -> int:
        return int(np.dot(self.token_counts, self.token_widths))

    @property
    def kernel_shapes(self) -> list[tuple[int, int, int, int]]:
        last, width = len(self.strides) - 1, self.nerv_width
        return [
            (3 if at else 1, 3 if at else 1, width, stride**2 * (3 if at == last else width))
            for at, stride in enumerate(self.strides)
        ]


class _Decoder(nn.Module):
    config: FastNeRVConfig

    @nn.compact
    def __call__(self, tokens: list[Array]) -> Array:
        config = self.config
        times = jnp.asarray(frame_times(config.clip_frames))
        features = positional_encoding(times, base=1.25, levels=config.nerv_width // 2)
        features = features[:, None, None]
        for at, shape in enumerate(config.kernel_shapes):
            fan_in = math.prod(shape[:3])
            kernel = self.param(f"kernel_{at}", fan_in_uniform, shape, fan_in)
            if at < len(tokens):
                kernel *= jnp.resize(tokens[at], shape)
                kernel *= lax.rsqrt(jnp.square(kernel).sum((0, 1, 2)) + 1e-12)
            features = convolve(gelu(features) if at else features, kernel)
            features += self.param(f"bias_{at}", fan_in_uniform, shape[-1:], fan_in)
            features = shuffle(as_patches(features, config.strides[at]))
        return unit_tanh(features)


class FastNeRV(Hypernetwork):
    """Its tokens are a list, with a set for each modulated layer."""

    config: FastNeRVConfig

    def setup(self) -> None:
        shapes = tuple(zip(self.config.token_counts, self.config.token_widths, strict=True))
        self.encoder, self.decoder = TokenSets(self.config, shapes), _Decoder(self.config)

    def encode(self, clip: Array) -> list[Array]:
        return self.encoder(clip)

    def decode(self, tokens: list[Array]) -> Array:
        return self.decoder(tokens)
