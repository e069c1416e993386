"""Models that are trained once on many clips, and then encode any other in one forward pass.

    clip --encode--> tokens --decode--> clip

They take one (time, height, width, 3) clip; `jax.vmap` makes a batch.
"""

import abc
import dataclasses
import math
from typing import Literal, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array, lax

from jaxnerv.errors import InputError
from jaxnerv.layers.attention import PreNormBlock
from jaxnerv.layers.linear import Dense, fan_in_uniform
from jaxnerv.layers.norms import LayerNorm
from jaxnerv.models.contract import CheckedConfig, PyTree, Size


class Hypernetwork(nn.Module):
    """Base of these models. Their weights live under "encoder" and "decoder"."""

    def encode(self, clip: Array) -> PyTree:
        """The tokens of a clip of RGB in [0, 1]."""
        raise NotImplementedError

    def decode(self, tokens: PyTree) -> Array:
        """The clip that the tokens stand for."""
        raise NotImplementedError

    def __call__(self, clip: Array) -> Array:
        return self.decode(self.encode(clip))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClipConfig(CheckedConfig):
    """The shape of the clips that a model is trained on."""

    clip_size: Size = (256, 256)
    """The (width, height) of a clip, in pixels."""
    clip_frames: int = 4
    """Its frames."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class HypernetworkConfig(ClipConfig, abc.ABC):
    """A transformer over a clip's patches. The defaults are those of CAVINR's table 6."""

    patch: int = 16
    """The pixels along a patch's side."""
    patch_frames: int = 1
    """The frames in a patch."""
    width: int = 768
    """The transformer's channels."""
    layers: int = 6
    """Its depth."""
    heads: int = 6
    """Its attention heads."""
    head_width: int = 64
    """The channels of one."""
    feed_forward: int = 3072
    """The hidden width of its MLPs."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.clip_frames % self.patch_frames or any(x % self.patch for x in self.clip_size):
            raise InputError(
                f"{self.name}: a clip must be whole patches, of {self.patch_frames} frames of "
                f"{self.patch}x{self.patch}."
            )

    @abc.abstractmethod
    def build(self) -> Hypernetwork:
        """The linen module."""

    @property
    @abc.abstractmethod
    def values(self) -> int:
        """The numbers in a clip's tokens."""

    @property
    def patch_grid(self) -> tuple[int, int, int]:
        """Patches along time, height and width."""
        width, height = self.clip_size
        return self.clip_frames // self.patch_frames, height // self.patch, width // self.patch

    def with_frames(self, frames: int) -> Self:
        """The same model for clips of so many frames."""
        return dataclasses.replace(self, clip_frames=frames)

    def with_size(self, size: Size) -> Self:
        """The same model for clips of this (width, height)."""
        return dataclasses.replace(self, clip_size=size)

    def init(self, key: Array) -> PyTree:
        """Random weights, for `build().apply({"params": weights}, clip)`."""
        clip = jnp.zeros((self.clip_frames, *self.clip_size[::-1], 3), jnp.float32)
        return self.build().init(key, clip)["params"]

    def weight_shapes(self) -> PyTree:
        """The weights' shapes and types, without allocating them."""
        return jax.eval_shape(lambda: self.init(jax.random.key(0)))


class Tokenizer(nn.Module):
    """Embeds a clip's patches, as (patch, channel). Both methods compute the same linear map."""

    config: HypernetworkConfig
    method: Literal["convolution", "unfold"] = "unfold"
    plane_shares: tuple[float, ...] = (1.0,)
    """The share of the channels that sees each colour plane. With one share, all see all."""

    @nn.compact
    def __call__(self, clip: Array) -> Array:
        config = self.config
        ends = np.rint(np.cumsum(self.plane_shares) * config.width).astype(int)
        planes = jnp.split(2 * clip - 1, len(ends), -1)
        parts = []
        for index, (plane, width) in enumerate(zip(planes, np.diff(ends, prepend=0), strict=True)):
            stacked = rearrange(plane, "(t k) h w c -> t h w (k c)", k=config.patch_frames)
            shape = (config.patch, config.patch, stacked.shape[-1], int(width))
            kernel = self.param(f"kernel_{index}", fan_in_uniform, shape, math.prod(shape[:3]))
            parts.append(self._project(stacked, kernel))
        patches = lax.collapse(jnp.concatenate(parts, -1), 0, 3)
        return patches + self.param(
            "positions", nn.initializers.normal(0.1, jnp.float32), patches.shape
        )

    def _project(self, frames: Array, kernel: Array) -> Array:
        side = self.config.patch
        if self.method == "convolution":
            layout = ("NHWC", "HWIO", "NHWC")
            return lax.conv_general_dilated(
                frames, kernel, (side, side), "VALID", dimension_numbers=layout
            )
        unfolded = rearrange(frames, "t (h i) (w j) c -> t h w (i j c)", i=side, j=side)
        return unfolded @ lax.collapse(kernel, 0, 3)


class TokenSets(nn.Module):
    """An encoder of self-attention alone, over learned queries and the clip's patches."""

    config: HypernetworkConfig
    shapes: tuple[tuple[int, int], ...]
    """The count and width of each set of tokens."""

    @nn.compact
    def __call__(self, clip: Array) -> list[Array]:
        config, ends = self.config, np.cumsum([count for count, _ in self.shapes]).tolist()
        queries = self.param("queries", nn.initializers.normal(0.1), (ends[-1], config.width))
        tokens = jnp.concatenate([queries, Tokenizer(config, name="tokenizer")(clip)])
        for layer in range(config.layers):
            sizes = config.heads, config.head_width, config.feed_forward
            tokens = PreNormBlock(*sizes, name=f"layer_{layer}")(tokens)
        sets = jnp.split(LayerNorm(name="norm")(tokens[: ends[-1]]), ends[:-1])
        return [Dense(x[1], name=f"tokens_{at}")(sets[at]) for at, x in enumerate(self.shapes)]
