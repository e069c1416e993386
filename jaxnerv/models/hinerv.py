"""HiNeRV (Kwan et al., 2023): grids in time → bilinear stages, each with a grid of its own → frame.

It has no layer that reaches far, so it can draw any patch of a frame by itself.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array, lax

from jaxnerv.errors import InputError
from jaxnerv.layers.activations import gelu
from jaxnerv.layers.bilinear import enlarge
from jaxnerv.layers.convolution import convolve_depthwise
from jaxnerv.layers.linear import Conv, Dense, fan_in_uniform
from jaxnerv.layers.norms import layer_norm
from jaxnerv.layers.sampling import between_rows
from jaxnerv.models.contract import Head, Representation, Size
from jaxnerv.models.sizing import fit_budget, halving_widths, pick_strides
from jaxnerv.models.stages import PyramidConfig, shrink

_BASE_LEVELS, _LOCAL_LEVELS = 2, 3
_GRID_BOUND = 1e-3
# The solver's choices, after the authors' presets.
_BASE_SHARE, _LOCAL_SHARE = 0.12, 0.06
_MOST_CELLS, _LEAST_PATCH_SIDE = 18 * 32, 80
_LEAST_DEEP = 500_000  # a smaller model learns sooner with its weights in fewer, wider blocks


@dataclasses.dataclass(frozen=True, kw_only=True)
class HiNeRVConfig(PyramidConfig):
    """HiNeRV (Kwan et al., 2023) enlarges bilinearly, and adds a small grid at each stage.

    `seed_width` is the stem's. Each level of a grid is half as long as the one before, and twice
    as wide.

    Examples:
        >>> models.PRESETS["hinerv-s"].count_stored(frames=132)
        3249819
    """

    name = "hinerv"
    takes_uint8 = True
    pixel_cost = 12.0

    depths: tuple[int, ...]
    """Each stage's blocks."""
    hidden_widths: tuple[int, ...]
    """Each stage's channels between a block's two linear layers."""
    grid_length: int
    """Entries in time of the first base grid."""
    grid_width: int
    """Its channels."""
    local_length: int
    """The same for each stage's first local grid. The authors have one for each frame."""
    local_width: int
    """That of the first stage. It halves from stage to stage."""
    patch: Size
    """Width and height of a training patch, in cells of the seed map."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self.strides) == len(self.depths) == len(self.hidden_widths):
            raise InputError("hinerv: each stride needs a depth and a hidden width.")
        if any(side > most for side, most in zip(self.patch, self.seed_size, strict=True)):
            raise InputError(f"hinerv: a patch has at most {self.seed_size} cells.")

    @property
    def most_strips(self) -> int:
        """It trains on patches, by matrix products that XLA spreads by itself."""
        return 1

    def build(self) -> "HiNeRV":
        return HiNeRV(self)

    def inputs(self, frames: Any) -> np.ndarray:
        """The time of each frame's middle, as a share of the clip."""
        return ((np.arange(len(frames)) + 0.5) / len(frames)).astype(np.float32)

    def corners(self) -> np.ndarray:
        """The first row and column of each patch that tiles the seed map. The last may overlap."""
        columns, rows = (
            np.minimum(np.arange(0, cells, side), cells - side)
            for cells, side in zip(self.seed_size, self.patch, strict=True)
        )
        return np.array([(row, column) for row in rows for column in columns], np.int32)

    def margins(self) -> list[int]:
        """What a patch needs around it, at the stem's input and then as each stage enlarges it."""
        margins = [0]
        for stride, depth in zip(self.strides[::-1], self.depths[::-1], strict=True):
            margins[0] += depth
            margins.insert(0, math.ceil((margins[0] - 0.5) / stride + 0.5))
        return [margins[0] + 1, *margins[1:]]

    def count_stored(self, frames: int) -> int:
        """By formula, as the solver would take seconds to trace so many layers again and again."""

        def grids(levels: int, length: int, width: int) -> int:
            return sum(max(length >> x, 1) * (width << x) for x in range(levels))

        count = math.prod(self.seed_size) * grids(_BASE_LEVELS, self.grid_length, self.grid_width)
        channels = self.seed_width
        count += (9 * (2**_BASE_LEVELS - 1) * self.grid_width + 1) * channels
        for stage, (stride, width) in enumerate(zip(self.strides, self.widths, strict=True)):
            local = max(self.local_width >> stage, 1)
            count += stride**2 * grids(_LOCAL_LEVELS, self.local_length, local)
            count += ((2**_LOCAL_LEVELS - 1) * local + 1) * channels
            for _ in range(self.depths[stage]):
                count += 9 * channels + self.hidden_widths[stage] * (channels + width)
                channels = width
        return count + 3 * (channels + 1)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        length = -(-frames // 4)
        cells = min(_BASE_SHARE * params / (4 * length), math.prod(size) / 64, _MOST_CELLS)
        strides = options.pop("strides", None) or pick_strides(size, seed_cells=math.ceil(cells))
        seed = shrink(size, math.prod(strides))
        # All levels of a grid are about as large.
        base_width = _BASE_SHARE * params / (_BASE_LEVELS * length * math.prod(seed))
        local_rows = _LOCAL_SHARE * params / (_LOCAL_LEVELS * strides[0] ** 2)
        counts = (max(side // _LEAST_PATCH_SIDE, 1) for side in size)
        widest = max(math.isqrt(params) // 32, 2)
        fixed: dict[str, Any] = {
            "depths": _depths(3 if params >= _LEAST_DEEP else 2, len(strides)),
            "grid_length": length,
            "grid_width": min(max(round(base_width), 1), widest),
            "local_length": min(frames, math.ceil(2 * local_rows)),
            "local_width": min(max(round(local_rows / frames), 1), widest),
            "patch": tuple(-(-x // count) for x, count in zip(seed, counts, strict=True)),
        }

        def make(width: int, fine: int) -> Any:
            # A layer norm over few channels loses much of what they carry.
            solved = _widths(width + 3, len(strides), floor=min(width + 3, 16))
            first, *rest = solved["hidden_widths"]
            solved["hidden_widths"] = (first + fine - width, *rest)
            return cls(size=size, strides=strides, **fixed | solved | options)

        return fit_budget(make, params=params)


class Patches(NamedTuple):
    """Codes for patches in place of whole frames."""

    times: Array
    corners: Array
    """(patch, 2), as `HiNeRVConfig.corners` gives them."""


class _Maps(NamedTuple):
    """Feature maps of whole frames, or of patches with a margin that may reach beyond the frame."""

    features: Array
    rows: Array
    """(map, row): whether it lies within the frame."""
    columns: Array
    margin: int | None
    """None for whole frames."""

    def zeroed(self) -> Array:
        """The features as a convolution of the whole frame would see them."""
        if self.margin is None:
            return self.features
        return self.features * (self.rows[:, :, None] & self.columns[:, None])[..., None]

    def within(self, margin: int) -> "_Maps":
        if self.margin is None or self.margin == margin:
            return self
        kept = slice(self.margin - margin, margin - self.margin)
        return _Maps(
            self.features[:, kept, kept], self.rows[:, kept], self.columns[:, kept], margin
        )

    def convolved(self, features: Array) -> "_Maps":
        """With the result of a 3×3 convolution, which uses up one pixel of the margin."""
        return self._replace(features=features).within((self.margin or 0) - 1)

    def enlarged(self, stride: int, tile: Array) -> "_Maps":
        """With a (map, stride, stride, channel) tile added to each cell."""
        features = enlarge(self.features, stride, (self.rows, self.columns))
        cells = rearrange(features, "n (h i) (w j) c -> n h i w j c", i=stride, j=stride)
        features = (cells + tile[:, None, :, None]).reshape(features.shape)
        rows, columns = (jnp.repeat(x, stride, 1) for x in (self.rows, self.columns))
        return _Maps(features, rows, columns, self.margin and self.margin * stride)


class _Grids(nn.Module):
    """Levels of ever fewer entries in time and more channels, read at some times and joined."""

    levels: int
    shape: tuple[int, int, int, int]
    """The first level's time, rows, columns and channels."""

    @nn.compact
    def __call__(self, times: Array) -> Array:
        (length, rows, columns, width), parts = self.shape, []
        for level in range(self.levels):
            shape = (max(length >> level, 1), rows, columns, width << level)
            grid = self.param(f"grid_{level}", fan_in_uniform, shape, _GRID_BOUND**-2)
            parts.append(between_rows(grid, times * shape[0] - 0.5))
        return jnp.concatenate(parts, -1)


class _Block(nn.Module):
    """ConvNeXt's block, without biases or scales."""

    hidden_width: int
    width: int

    @nn.compact
    def __call__(self, maps: _Maps) -> _Maps:
        channels = maps.features.shape[-1]
        kernel = self.param("kernel", fan_in_uniform, (3, 3, 1, channels), 9)
        mixed = maps.convolved(convolve_depthwise(maps.zeroed(), kernel))
        hidden = Dense(self.hidden_width, use_bias=False, name="expand")(layer_norm(mixed.features))
        features = Dense(self.width, use_bias=False, name="contract")(gelu(hidden))
        if channels == self.width:
            features += maps.convolved(maps.features).features
        return mixed._replace(features=features)


class HiNeRV(Representation):
    """Maps times in (0, 1), of shape (time,), to frames; or `Patches` to just those pixels."""

    config: HiNeRVConfig

    @nn.compact
    def heads(self, codes: Array | Patches) -> tuple[Head, ...]:
        config, margins = self.config, self.config.margins()
        times, corners = codes if isinstance(codes, Patches) else (codes, None)
        chex.assert_rank(times, 1)
        shape = (config.grid_length, *config.seed_size[::-1], config.grid_width)
        maps = self._cut(_Grids(_BASE_LEVELS, shape, name="base")(times), corners, margins[0])
        maps = maps.convolved(Conv(config.seed_width, zero_bias=True, name="stem")(maps.features))

        for stage, stride in enumerate(config.strides):
            shape = (config.local_length, stride, stride, max(config.local_width >> stage, 1))
            local = _Grids(_LOCAL_LEVELS, shape, name=f"local_{stage}")(times)
            tile = Dense(maps.features.shape[-1], zero_bias=True, name=f"encoding_{stage}")(local)
            maps = maps._replace(features=layer_norm(maps.features))
            maps = maps.enlarged(stride, tile).within(margins[stage + 1])
            widths = config.hidden_widths[stage], config.widths[stage]
            for index in range(config.depths[stage]):
                maps = _Block(*widths, name=f"block_{stage}_{index}")(maps)

        colours = jax.nn.sigmoid(Dense(3, zero_bias=True, name="head")(maps.features))
        return (config.cropped(colours) if corners is None else Head(colours),)

    @nn.nowrap
    def _cut(self, seeds: Array, corners: Array | None, margin: int) -> _Maps:
        count, height, width, channels = seeds.shape
        if corners is None:
            return _Maps(
                seeds, jnp.ones((count, height), bool), jnp.ones((count, width), bool), None
            )
        across, down = (side + 2 * margin for side in self.config.patch)

        def window(seed: Array, corner: Array) -> tuple[Array, Array, Array]:
            padded = jnp.pad(seed, [(margin, margin)] * 2 + [(0, 0)])
            rows = corner[0] - margin + jnp.arange(down)
            columns = corner[1] - margin + jnp.arange(across)
            return (
                lax.dynamic_slice(padded, jnp.pad(corner, (0, 1)), (down, across, channels)),
                (rows >= 0) & (rows < height),
                (columns >= 0) & (columns < width),
            )

        return _Maps(*jax.vmap(window)(seeds, corners), margin)


def _depths(depth: int, stages: int) -> tuple[int, ...]:
    """The last stage, which has the most pixels, is one block deep."""
    return (depth,) * (stages - 1) + (1,)


def _widths(width: int, stages: int, *, floor: int = 1) -> dict[str, Any]:
    """Halving widths, which blocks expand four times in all stages but the last."""
    widths = halving_widths(width, stages=stages, floor=floor)
    hidden = (*(4 * x for x in widths[:-1]), widths[-1])
    return {"seed_width": width, "widths": widths, "hidden_widths": hidden}


def _preset(clip: dict[str, Any], width: int, grid_width: int, depth: int = 3) -> HiNeRVConfig:
    return HiNeRVConfig(
        **clip,
        **_widths(width, 4),
        depths=_depths(depth, 4),
        grid_width=grid_width,
        local_width=2 * grid_width,
        patch=(2, 2),
    )


_BUNNY = {"size": (1280, 720), "strides": (5, 2, 2, 2), "grid_length": 40, "local_length": 132}
_UVG = {"size": (1920, 1080), "strides": (5, 3, 2, 2), "grid_length": 150, "local_length": 600}
PRESETS = {
    "hinerv-xxs": _preset(_BUNNY, 136, 2),
    "hinerv-xs": _preset(_BUNNY, 196, 4),
    "hinerv-s": _preset(_BUNNY, 280, 8),
    "hinerv-uvg-s": _preset(_UVG, 280, 2),
    "hinerv-uvg-m": _preset(_UVG, 400, 4),
    "hinerv-uvg-l": _preset(_UVG, 560, 8),
    "hinerv-uvg-xl": _preset(_UVG, 688, 16, depth=4),
    "hinerv-uvg-xxl": _preset(_UVG, 864, 32, depth=5),
}
