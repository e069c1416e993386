"""What NeRV and its descendants share: a seed map, enlarged stage by stage into a frame."""

import dataclasses
import math

from jax import Array

from jaxnerv.errors import InputError
from jaxnerv.layers.activations import Activation
from jaxnerv.models.contract import Head, ModelConfig, Size

_MOST_LEVELS = 128


@dataclasses.dataclass(frozen=True, kw_only=True)
class StagedConfig(ModelConfig):
    """The geometry of a time-driven, stage-by-stage decoder."""

    strides: tuple[int, ...]
    """Each stage's enlargement."""
    widths: tuple[int, ...]
    """Each stage's output channels."""
    seed_width: int
    """Channels of the seed map."""
    base: float = 1.25
    """b in the positional encoding."""
    levels: int = 80
    """l in the positional encoding."""
    activation: Activation = "gelu"
    all_heads: bool = False
    """A head after every stage, for MetaNeRV's spatial guidance, rather than the last alone."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.strides) != len(self.widths):
            raise InputError(
                f"{self.name}: {len(self.strides)} strides need as many widths, "
                f"not {len(self.widths)}."
            )
        if self.levels > _MOST_LEVELS or self.levels * abs(math.log2(self.base)) > 120:
            raise InputError(
                f"{self.name}: use at most {_MOST_LEVELS} levels, with base**levels in "
                "float32's range."
            )

    @property
    def seed_size(self) -> Size:
        """Width and height of the seed map, rounded up to cover the frame."""
        return shrink(self.size, math.prod(self.strides))

    def has_head(self, stage: int) -> bool:
        """Whether a head follows this stage."""
        return self.all_heads or stage == len(self.strides) - 1

    def head(self, stage: int, canvas: Array) -> Head:
        """A stage's picture, without the padding that lies outside the frame."""
        scale = math.prod(self.strides[stage + 1 :])
        width, height = shrink(self.size, scale)
        return Head(canvas[:, :height, :width], scale)


def shrink(size: Size, factor: int) -> Size:
    """The size of a map that covers `size` when enlarged by `factor`."""
    return -(-size[0] // factor), -(-size[1] // factor)
