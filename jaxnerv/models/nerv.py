"""NeRV (Chen et al., 2021): time → encoding → MLP → seed map → up-sampling stages → frame."""

import dataclasses
from typing import Any, Literal, Self

import chex
import flax.linen as nn
import jax.numpy as jnp
from einops import rearrange
from jax import Array

from jaxnerv.layers.activations import ACTIVATIONS, unit_tanh
from jaxnerv.layers.encodings import positional_encoding
from jaxnerv.layers.linear import Dense
from jaxnerv.layers.norms import ReferenceBatchNorm, instance_norm
from jaxnerv.layers.upsampling import ColourHead, Upsample, Upsampling, shuffle
from jaxnerv.models.contract import Head, Representation, Size
from jaxnerv.models.sizing import fit_budget, halving_widths, pick_strides
from jaxnerv.models.stages import StagedConfig

_REFERENCE_TIMES = (0.125, 0.375, 0.625, 0.875)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NeRVConfig(StagedConfig):
    """NeRV (Chen et al., 2021) draws a whole frame from its time.

    The time is encoded by the paper's equation 1, an MLP makes a small *seed map* of that, and
    stages of convolution and pixel shuffle enlarge it. The options are those of tables 6 to 9.

    Examples:
        >>> config = models.NeRVConfig(size=(64, 48), strides=(4, 2), widths=(16, 8), seed_width=8)
        >>> config.seed_size
        (8, 6)
    """

    name = "nerv"

    levels: int = 40
    """l in equation 1: the number of frequencies."""
    stem: int = 512
    """Width of the MLP's hidden layer."""
    encoding: Literal["positional", "none"] = "positional"
    """With `none`, the MLP takes the time itself, as in table 6."""
    upsampling: Upsampling = "shuffle"
    """How a stage enlarges its map, as in table 7."""
    norm: Literal["none", "instance", "batch"] = "none"
    """`batch` takes its statistics from four fixed times, so that the model keeps no state."""

    def build(self) -> "NeRV":
        return NeRV(self)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        strides = options.pop("strides", None) or pick_strides(size, seed_cells=144)

        def make(width: int, fine: int) -> Any:
            widths = halving_widths(2 * width, stages=len(strides), floor=min(max(width, 4), 96))
            solved: dict[str, Any] = {
                "stem": max(2 * width + fine - 2, 4),
                "seed_width": width,
                "widths": widths,
            }
            return cls(size=size, strides=strides, **solved | options)

        return fit_budget(make, params=params)


class NeRV(Representation):
    """Maps frame times in [0, 1), of shape (time,), to frames."""

    config: NeRVConfig

    @nn.compact
    def heads(self, codes: Array) -> tuple[Head, ...]:
        chex.assert_rank(codes, 1)
        config, activate = self.config, ACTIVATIONS[self.config.activation]
        references = len(_REFERENCE_TIMES) if config.norm == "batch" else 0
        times = jnp.concatenate([jnp.array(_REFERENCE_TIMES[:references], jnp.float32), codes])

        features = times[:, None]
        if config.encoding == "positional":
            features = positional_encoding(times, base=config.base, levels=config.levels)
        columns, rows = config.seed_size
        features = activate(Dense(config.stem, name="stem")(features))
        features = activate(Dense(rows * columns * config.seed_width, name="seed")(features))
        features = rearrange(features, "t (h w c) -> t h w c", h=rows, w=columns)

        heads = []
        for stage, (stride, width) in enumerate(zip(config.strides, config.widths, strict=True)):
            upsample = Upsample(width, stride, method=config.upsampling, name=f"stage_{stage}")
            if config.norm == "none":
                features = upsample(features, activate)
            elif config.norm == "instance":
                features = activate(instance_norm(upsample(features)))
            else:
                norm = ReferenceBatchNorm(references, name=f"norm_{stage}")
                features = activate(norm(upsample(features)))
            if config.has_head(stage):
                colours = ColourHead(name=f"head_{stage}")(features[references:])
                heads.append(config.head(stage, shuffle(unit_tanh(colours))))
            features = shuffle(features)
        return tuple(heads)


def _bunny(seed_width: int) -> NeRVConfig:
    """The authors' released 1280x720 models, which use l = 40 and swish."""
    return NeRVConfig(
        size=(1280, 720),
        strides=(5, 2, 2, 2, 2),
        widths=halving_widths(seed_width, stages=5, floor=96),
        seed_width=seed_width,
        activation="swish",
    )


PRESETS = {"nerv-s": _bunny(26), "nerv-m": _bunny(58), "nerv-l": _bunny(112)}
