"""HNeRV (Chen et al., 2023): frame → ConvNeXt → a tiny embedding → up-sampling stages → frame."""

import dataclasses
import math
from typing import Any, Self

import chex
import flax.linen as nn
from jax import Array

from jaxnerv.errors import InputError
from jaxnerv.layers.activations import ACTIVATIONS, Activation, unit_tanh
from jaxnerv.layers.convnext import ConvNeXt
from jaxnerv.layers.linear import Conv
from jaxnerv.layers.upsampling import shuffle
from jaxnerv.models.contract import Head, Representation, Size
from jaxnerv.models.sizing import fit_budget, pick_embedding
from jaxnerv.models.stages import EmbeddingConfig, onto_canvas, up_patches

_REDUCTION = 1.2


@dataclasses.dataclass(frozen=True, kw_only=True)
class HybridConfig(EmbeddingConfig):
    """What DNeRV takes over from HNeRV."""

    sides: tuple[int, ...]
    """Each stage's kernel."""
    encoder_width: int = 64
    """Channels of the encoder's blocks."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.sides) != len(self.strides) or not all(side % 2 for side in self.sides):
            raise InputError(f"{self.name}: each stride needs a kernel with an odd side.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class HNeRVConfig(HybridConfig):
    """HNeRV (Chen et al., 2023) draws a frame from a tiny embedding, made by a ConvNeXt encoder.

    The defaults are the authors'. The embeddings count among the stored values, and the encoder
    does not.

    Examples:
        >>> weights, code = models.PRESETS["hnerv-0.35m"].stored_shapes()
        >>> code.shape
        (1, 2, 4, 16)
    """

    name = "hnerv"
    pixel_cost = 3.0

    activation: Activation = "gelu"
    """What follows each stage of the decoder."""

    def build(self) -> "HNeRV":
        return HNeRV(self)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        fixed = pick_embedding(size, params=params, frames=frames) | options

        def make(width: int, fine: int) -> Any:
            return cls(size=size, **hybrid_widths(width, fine, len(fixed["strides"])) | fixed)

        return fit_budget(make, params=params, frames=frames)


class HNeRV(Representation):
    """Its inputs are the frames, and its codes are (time, rows, columns, channel) embeddings."""

    config: HNeRVConfig

    def setup(self) -> None:
        config = self.config
        widths = (config.encoder_width,) * (len(config.strides) - 1) + (config.embedding_width,)
        self.encoder = ConvNeXt(config.strides, widths)

    def encode(self, inputs: Array) -> Array:
        return self.encoder(onto_canvas(inputs, self.config.canvas))

    @nn.compact
    def heads(self, codes: Array) -> tuple[Head, ...]:
        chex.assert_rank(codes, 4)
        config, activate = self.config, ACTIVATIONS[self.config.activation]
        features = activate(Conv(config.seed_width, 1, name="seed")(codes))
        for stage, side in enumerate(config.sides):
            features = shuffle(up_patches(config, stage, features, side=side, activate=activate))
        return (config.cropped(unit_tanh(Conv(3, name="head")(features))),)


def growing_sides(stages: int) -> tuple[int, ...]:
    """Kernels of 1, 3, 5, 5, …, which spread the weights evenly over the stages."""
    return tuple(min(1 + 2 * stage, 5) for stage in range(stages))


def reduced_widths(first: int, stages: int, *, floor: int, rounded: Any = round) -> tuple[int, ...]:
    """Each stage's channels: those of the one before, divided by 1.2."""
    widths = [first]
    for _ in range(stages):
        widths.append(max(rounded(widths[-1] / _REDUCTION), floor))
    return tuple(widths[1:])


def hybrid_widths(width: int, fine: int, stages: int) -> dict[str, Any]:
    """The settings that `fit_budget`'s two knobs stand for."""
    floor = min(math.ceil(width / 2), 12)
    first, rest = (reduced_widths(knob, stages, floor=floor) for knob in (fine, width))
    # Multiples of four fill the vector units in the last stages, which take most of the time.
    rest = (*rest[:-2], *(4 * round(x / 4) if x > 6 else x for x in rest[-2:]))
    return {
        "seed_width": fine,
        "widths": first[:1] + rest[1:],
        "sides": growing_sides(stages),
        "encoder_width": min(16 * math.ceil(width / 32), 64),
    }


def _bunny(seed_width: int) -> HNeRVConfig:
    return HNeRVConfig(
        size=(1280, 640),
        strides=(5, 4, 4, 2, 2),
        sides=growing_sides(5),
        seed_width=seed_width,
        widths=reduced_widths(seed_width, 5, floor=12),
    )


PRESETS = {
    f"hnerv-{size}": _bunny(width)
    for size, width in {"0.35m": 32, "0.75m": 48, "1.5m": 68, "3m": 97}.items()
}
