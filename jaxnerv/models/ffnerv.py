"""FFNeRV (Lee et al., 2023): grids in time for a stem, and neighbours warped along learned flow."""

import dataclasses
import functools
import math
from typing import Any, Self

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array, lax

from jaxnerv.errors import InputError
from jaxnerv.layers.activations import unit_tanh
from jaxnerv.layers.linear import Conv, fan_in_uniform
from jaxnerv.layers.sampling import between_rows, warp
from jaxnerv.layers.upsampling import ColourHead, shuffle
from jaxnerv.models.contract import Head, Representation, Size
from jaxnerv.models.sizing import fit_budget, halving_widths, pick_strides
from jaxnerv.models.stages import PyramidConfig, shrink, up_patches

_NEIGHBOURS = (-2, -1, 1, 2)
_SIDE_LOSS = 0.1
_GRID_GAIN = 16  # lets one learning rate suit the grids and the kernels
_GRID_SHARE = 0.6  # of a solved model's values


@dataclasses.dataclass(frozen=True, kw_only=True)
class FFNeRVConfig(PyramidConfig):
    """FFNeRV (Lee et al., 2023) reads its seed map from grids in time, and warps in its neighbours.

    The grids share `seed_width` channels equally.

    Examples:
        >>> models.PRESETS["ffnerv-720p"].size
        (1280, 720)
    """

    name = "ffnerv"
    takes_uint8 = True
    pixel_cost = 3.0

    grid_lengths: tuple[int, ...]
    """Each grid's entries in time."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed_width % len(self.grid_lengths):
            raise InputError("ffnerv: seed_width must be a multiple of the number of grids.")

    @property
    def flow_stage(self) -> int:
        """The stage that the flow's head follows: at a quarter of the size, in the paper."""
        return max(len(self.strides) - 3, 0)

    @property
    def most_strips(self) -> int:
        """Its warps read across the whole frame."""
        return 1

    def build(self) -> "FFNeRV":
        return FFNeRV(self)

    def inputs(self, frames: Any) -> np.ndarray:
        """The times, from 0 to 1, of each frame and then of its neighbours."""
        last = len(frames) - 1
        indices = np.clip(np.arange(len(frames))[:, None] + (0, *_NEIGHBOURS), 0, last)
        return (indices / max(last, 1)).astype(np.float32)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        lengths = options.pop("grid_lengths", None) or (-(-frames // 8) + 1, frames // 2 + 1)
        per_channel = _GRID_SHARE * params / sum(lengths)
        cells = min(max(round(per_channel / 6), 1), 144)
        strides = options.pop("strides", None) or pick_strides(size, seed_cells=cells)
        channels = int(per_channel / math.prod(shrink(size, math.prod(strides))))

        def make(width: int, fine: int) -> Any:
            floor = min(max(width, 4), 24)
            first, *rest = halving_widths(2 * width, stages=len(strides), floor=floor)
            solved: dict[str, Any] = {
                "seed_width": len(lengths) * min(max(channels, 1), width, 64),
                "widths": (first + fine - width, *rest),
            }
            return cls(size=size, strides=strides, grid_lengths=lengths, **solved | options)

        return fit_budget(make, params=params)


class _Frames(nn.Module):
    """From times to independent frames, their share of the mix, and coarse flows with weights."""

    config: FFNeRVConfig

    @nn.compact
    def __call__(self, times: Array) -> tuple[Array, Array, Array]:
        config, parts = self.config, []
        for index, length in enumerate(config.grid_lengths):
            shape = (length, *config.seed_size[::-1], config.seed_width // len(config.grid_lengths))
            grid = self.param(f"grid_{index}", fan_in_uniform, shape, math.prod(shape[:3]))
            parts.append(_GRID_GAIN * between_rows(grid, times * (length - 1)))
        features = jnp.concatenate(parts, -1)
        for stage in range(len(config.strides)):
            patches = up_patches(config, stage, features)
            features = shuffle(patches)
            if stage == config.flow_stage:
                motion = Conv(3 * len(_NEIGHBOURS), 1, name="flow")(features)
        colours = shuffle(unit_tanh(ColourHead(name="head")(patches)))
        # A softmax over two logits is a sigmoid of their difference.
        return colours, jax.nn.sigmoid(Conv(1, 1, name="mix")(features)), motion


class FFNeRV(Representation):
    """Its codes are (time, 5): see `FFNeRVConfig.inputs`. Neighbours are drawn anew each time."""

    config: FFNeRVConfig

    @nn.compact
    def heads(self, codes: Array) -> tuple[Head, ...]:
        chex.assert_shape(codes, (None, 1 + len(_NEIGHBOURS)))
        config, draw = self.config, _Frames(self.config, name="frames")
        independent, mix, motion = draw(codes[:, 0])
        neighbours = lax.stop_gradient(draw(codes[:, 1:].ravel())[0])

        motion = rearrange(motion, "t h w (c n) -> c t n h w", c=3)
        motion = jax.image.resize(motion, (*motion.shape[:3], *independent.shape[1:3]), "bilinear")
        scale = math.prod(config.strides[config.flow_stage + 1 :])
        down, right = scale * lax.collapse(motion[:2], 1, 3)
        warped = jax.vmap(warp)(rearrange(neighbours, "n h w c -> n c h w"), down, right)
        warped = rearrange(warped, "(t n) c h w -> n t c h w", n=len(_NEIGHBOURS))
        # Sums are written out: XLA's reductions over so short an axis are slow on a CPU.
        logits = list(motion[2].swapaxes(0, 1))
        peak = lax.stop_gradient(functools.reduce(jnp.maximum, logits))
        weights = [jnp.exp(x - peak)[:, None] for x in logits]
        aggregate: Any = sum(x * frame for x, frame in zip(weights, warped, strict=True)) / sum(
            weights
        )
        aggregate = rearrange(aggregate, "t c h w -> t h w c")
        return (
            Head(config.cropped(independent).frames, weight=_SIDE_LOSS),
            Head(config.cropped(aggregate).frames, weight=_SIDE_LOSS),
            config.cropped(mix * independent + (1 - mix) * aggregate),
        )


# The authors' example for 720p, with ordinary convolutions in place of their grouped ones.
PRESETS = {
    "ffnerv-720p": FFNeRVConfig(
        size=(1280, 720),
        strides=(5, 2, 2, 2, 2),
        widths=halving_widths(8 * 48, stages=5, floor=24),
        seed_width=48,
        grid_lengths=(300, 600),
    )
}
