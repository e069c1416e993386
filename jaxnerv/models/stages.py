"""What NeRV and its descendants share: a seed map, enlarged stage by stage into a frame."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.errors import InputError
from jaxnerv.layers.activations import Activation, gelu
from jaxnerv.layers.upsampling import Upsample
from jaxnerv.models.contract import Head, ModelConfig, Size

_MOST_LEVELS = 128


@dataclasses.dataclass(frozen=True, kw_only=True)
class PyramidConfig(ModelConfig):
    """The geometry of a stage-by-stage decoder."""

    strides: tuple[int, ...]
    """Each stage's enlargement."""
    widths: tuple[int, ...]
    """Each stage's output channels."""
    seed_width: int
    """Channels of the seed map."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.strides) != len(self.widths):
            raise InputError(
                f"{self.name}: {len(self.strides)} strides need as many widths, "
                f"not {len(self.widths)}."
            )

    @property
    def seed_size(self) -> Size:
        """Width and height of the seed map, rounded up to cover the frame."""
        return shrink(self.size, math.prod(self.strides))

    @property
    def canvas(self) -> Size:
        """The size of the last map, whose top left is the frame."""
        factor = math.prod(self.strides)
        return self.seed_size[0] * factor, self.seed_size[1] * factor

    @property
    def most_strips(self) -> int:
        return self.seed_size[0] * math.prod(self.strides[:-2])

    def cropped(self, canvas: Array, scale: int = 1) -> Head:
        """A picture without the padding that lies outside the frame."""
        width, height = shrink(self.size, scale)
        return Head(canvas[:, :height, :width], scale)


@dataclasses.dataclass(frozen=True, kw_only=True)
class EmbeddingConfig(PyramidConfig):
    """Such a decoder, driven by embeddings that an encoder takes from the frames."""

    takes_uint8 = True

    embedding_width: int = 16
    """Channels of a frame's embedding."""

    def inputs(self, frames: Any) -> Any:
        return frames


@dataclasses.dataclass(frozen=True, kw_only=True)
class StagedConfig(PyramidConfig):
    """Such a decoder, driven by a positional encoding of time."""

    takes_uint8 = True

    base: float = 1.25
    """b in the positional encoding."""
    levels: int = 80
    """l in the positional encoding."""
    activation: Activation = "gelu"
    """What follows each layer."""
    all_heads: bool = False
    """A head after every stage, for MetaNeRV's spatial guidance, rather than the last alone."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels > _MOST_LEVELS or self.levels * abs(math.log2(self.base)) > 120:
            raise InputError(
                f"{self.name}: use at most {_MOST_LEVELS} levels, with base**levels in "
                "float32's range."
            )

    def smooth_in_time(self, frames: int) -> Self:
        """Keeps the waves that turn by at most a quarter from one frame to the next."""
        slow = sum(self.base**level <= frames / 2 for level in range(self.levels))
        return dataclasses.replace(self, levels=max(slow, 1))

    def has_head(self, stage: int) -> bool:
        """Whether a head follows this stage."""
        return self.all_heads or stage == len(self.strides) - 1

    def head(self, stage: int, canvas: Array) -> Head:
        """A stage's picture, without the padding that lies outside the frame."""
        return self.cropped(canvas, math.prod(self.strides[stage + 1 :]))


def up_patches(
    config: PyramidConfig,
    stage: int,
    features: Array,
    *,
    side: int = 3,
    activate: Callable[[Array], Array] = gelu,
) -> Array:
    """NeRV's block, short of its shuffle, as a layer of the calling module."""
    layer = Upsample(config.widths[stage], config.strides[stage], side=side, name=f"stage_{stage}")
    return layer(features, activate)


def onto_canvas(frames: Array, canvas: Size) -> Array:
    """Frames as floats, with their edges repeated to fill the canvas."""
    frames = jnp.asarray(frames)
    frames = frames / np.float32(255) if frames.dtype == np.uint8 else frames
    padding = (0, 0), (0, canvas[1] - frames.shape[1]), (0, canvas[0] - frames.shape[2]), (0, 0)
    return jnp.pad(frames, padding, mode="edge")


def shrink(size: Size, factor: int) -> Size:
    """The size of a map that covers `size` when enlarged by `factor`."""
    return -(-size[0] // factor), -(-size[1] // factor)
