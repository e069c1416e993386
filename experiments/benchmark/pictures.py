"""A baseline with no convolution: each frame is a learned mix of a few small pictures."""

import dataclasses
import math
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from jaxnerv import models


@dataclasses.dataclass(frozen=True, kw_only=True)
class PicturesConfig(models.ModelConfig):
    name = "pictures"

    frames: int
    pictures: int = 8
    small: tuple[int, int]

    def build(self) -> "Pictures":
        return Pictures(self)

    @classmethod
    def solve(cls, *, size: tuple[int, int], params: int, frames: int = 1, **options: Any) -> Self:
        pixels = params / options.get("pictures", cls.pictures) / 3
        width, height = (max(round(x * math.sqrt(pixels / math.prod(size))), 1) for x in size)
        options.setdefault("small", (width, height))
        return cls(size=size, frames=frames, **options)


class Pictures(models.Representation):
    config: PicturesConfig

    @nn.compact
    def heads(self, codes: Array) -> tuple[models.Head, ...]:
        config = self.config
        mixes = nn.Embed(config.frames, config.pictures, name="mixes")
        shape = (config.pictures, 3 * math.prod(config.small))
        pictures = self.param("pictures", nn.initializers.zeros, shape)
        mixed = mixes(jnp.rint(codes * config.frames).astype(int)) @ pictures
        small = mixed.reshape(-1, *config.small[::-1], 3)
        frames = jax.image.resize(small, (len(codes), *config.size[::-1], 3), "cubic")
        return (models.Head(0.5 + frames),)
