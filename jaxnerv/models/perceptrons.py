"""TransINR (Chen and Wang, 2022) and GINR (Kim et al., 2023), two of CAVINR's baselines.

In both, tokens become weights of a perceptron from (t, y, x) to one colour.
"""

import abc
import dataclasses
import itertools
import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.errors import InputError
from jaxnerv.layers.blocks import centres, over_grid
from jaxnerv.layers.linear import fan_in_uniform
from jaxnerv.models.cavinr import cosines_and_sines
from jaxnerv.models.hypernetwork import Hypernetwork, HypernetworkConfig, TokenSets

_BLOCK = 1 << 14


@dataclasses.dataclass(frozen=True, kw_only=True)
class PerceptronConfig(HypernetworkConfig):
    """What the two share."""

    layers: int = 8
    hidden: int
    mlp_depth: int
    """The perceptron's layers, with the one that gives the colour."""
    frequencies: int = 12
    """For each axis, in geometric progression from one half turn across the clip."""
    space_sigma: float = 512.0
    """The highest of them. Time has the same."""

    def build(self) -> "Perceptron":
        return Perceptron(self)

    @property
    def kernel_shapes(self) -> list[tuple[int, int]]:
        widths = (6 * self.frequencies, *[self.hidden] * (self.mlp_depth - 1), 3)
        return list(itertools.pairwise(widths))

    @property
    @abc.abstractmethod
    def token_shapes(self) -> tuple[tuple[int, int], ...]:
        """The count and width of each set."""

    @property
    def values(self) -> int:
        return sum(map(math.prod, self.token_shapes))

    @abc.abstractmethod
    def kernel(self, layer: int, shared: Any, tokens: list[Array]) -> Array:
        """One clip's kernel. `shared(shape)` gives that layer's weights for all clips."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class TransINRConfig(PerceptronConfig):
    """Each token scales a group of a kernel's columns. The defaults are sized as in table 1."""

    name = "transinr"

    hidden: int = 168
    mlp_depth: int = 5
    groups: int = 42
    """A layer has as many as divide both this and its width."""

    @property
    def token_shapes(self) -> tuple[tuple[int, int], ...]:
        return tuple((math.gcd(self.groups, width), fan_in) for fan_in, width in self.kernel_shapes)

    def kernel(self, layer: int, shared: Any, tokens: list[Array]) -> Array:
        shape, own = self.kernel_shapes[layer], tokens[layer].T
        return _unit_columns(shared(shape) * jnp.tile(own, (1, shape[1] // own.shape[1])))


@dataclasses.dataclass(frozen=True, kw_only=True)
class GINRConfig(PerceptronConfig):
    """The tokens are one factor of the second kernel. The defaults are sized as in table 1."""

    name = "ginr"

    hidden: int = 160
    mlp_depth: int = 7
    rank: int = 160

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mlp_depth < 2:
            raise InputError("ginr: the perceptron needs a second layer. Raise --mlp-depth.")

    @property
    def token_shapes(self) -> tuple[tuple[int, int], ...]:
        return ((self.rank, self.hidden),)

    def kernel(self, layer: int, shared: Any, tokens: list[Array]) -> Array:
        fan_in, width = self.kernel_shapes[layer]
        if layer == 1:
            return _unit_columns(tokens[0].T @ shared((self.rank, width)))
        return _unit_columns(shared((fan_in, width)))


def _unit_columns(kernel: Array) -> Array:
    return kernel * lax.rsqrt(jnp.square(kernel).sum(0) + 1e-12)


class _Decoder(nn.Module):
    config: PerceptronConfig

    @nn.compact
    def __call__(self, tokens: list[Array]) -> Array:
        config = self.config
        layers = [self._layer(at, tokens) for at in range(config.mlp_depth)]
        waves = np.geomspace(1, config.space_sigma, config.frequencies, dtype=np.float32)

        def field(points: Array) -> Array:
            features = cosines_and_sines(lax.collapse(points[..., None] * waves, 1))
            for at, (kernel, bias) in enumerate(layers):
                features = (jax.nn.relu(features) if at else features) @ kernel + bias
            return features + 0.5

        axes = tuple(map(centres, (config.clip_frames, *config.clip_size[::-1])))
        return over_grid(field, axes, block=_BLOCK)

    def _layer(self, at: int, tokens: list[Array]) -> tuple[Array, Array]:
        def shared(shape: tuple[int, int]) -> Array:
            return self.param(f"kernel_{at}", fan_in_uniform, shape, shape[0])

        kernel = self.config.kernel(at, shared, tokens)
        return kernel, self.param(f"bias_{at}", fan_in_uniform, kernel.shape[1:], len(kernel))


class Perceptron(Hypernetwork):
    """Its tokens are a list, with a set for each layer that depends on the clip."""

    config: PerceptronConfig

    def setup(self) -> None:
        self.encoder = TokenSets(self.config, self.config.token_shapes)
        self.decoder = _Decoder(self.config)

    def encode(self, clip: Array) -> list[Array]:
        return self.encoder(clip)

    def decode(self, tokens: list[Array]) -> Array:
        return self.decoder(tokens)
