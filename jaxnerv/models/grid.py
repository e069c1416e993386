"""Our own model: feature grids at several scales of space and time, a narrow decoder, and motion.

The grids are decoded to a canvas, and the frame looks at the canvas through a flow that has grids
of its own. What only moves therefore stays still on the canvas, where slow grids hold it cheaply.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array, lax

from jaxnerv.errors import InputError
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.linear import fan_in_uniform
from jaxnerv.layers.planes import convolve_wrapped, enlarge, sample_wrapped
from jaxnerv.layers.sampling import between_rows
from jaxnerv.models.contract import SHARED, Head, ModelConfig, PyTree, Representation, Size
from jaxnerv.models.cosines import cosine_decoder
from jaxnerv.models.sizing import fit_budget

STILL = 1 << 16
"""The period of a grid that never changes."""
PAN = "pan"
MOST_CHANNELS = 1024  # keeps the entropy coder's sums within 63 bits
_MARGIN = 8  # pixels of canvas beyond the frame, so that a shaking camera finds room
_LARGEST_PATCH = 16


class FeatureGrid(NamedTuple):
    """One stored tensor: an entry for every `period` frames and every `cell` pixels a side."""

    name: str
    cell: int
    period: int
    channels: int
    is_flow: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class GridConfig(ModelConfig):
    """Our own model: feature grids at several scales of space and time, a small decoder and motion.

    By default the grids are far larger than a file, since fitting leaves most values at zero.

    Examples:
        >>> len(models.GridConfig(size=(320, 240), frames=60, motion=False).grids)
        8
    """

    name = "grid"
    takes_uint8 = True

    frames: int
    """The most frames that it holds."""
    cells: tuple[int, ...] = (16, 16, 16, 16, 4, 4, 4, 4)
    """For each of the picture's grids, from coarse to fine, the pixels along a cell's side."""
    periods: tuple[int, ...] = (STILL, 16, 4, 1, STILL, 16, 4, 1)
    """For each, the frames from one entry to the next."""
    channels: tuple[int, ...] = (3, 3, 3, 3, 20, 12, 8, 8)
    """For each, the values in a cell."""
    flow_cells: tuple[int, ...] = (64, 64, 64, 16, 16, 16)
    """As `cells`, for the flow's grids."""
    flow_periods: tuple[int, ...] = (16, 4, 1, 16, 4, 1)
    """As `periods`, for those."""
    motion: bool = True
    """Whether the frames look at the canvas through a flow."""
    widths: tuple[int, ...] = (32,)
    """Of the decoder's stages, which work at the finest sizes of cell."""
    hidden: int = 64
    """The width of each stage's MLP."""
    start: str = ""
    """The checksum of a learned decoder, from which the stored one is the difference."""

    def __post_init__(self) -> None:
        super().__post_init__()
        is_matched = len(self.cells) == len(self.periods) == len(self.channels)
        if not is_matched or len(self.flow_cells) != len(self.flow_periods):
            raise InputError("grid: every grid needs a cell, a period and channels.")
        if max(self.channels) > MOST_CHANNELS:
            raise InputError(f"grid: a grid has at most {MOST_CHANNELS} channels.")
        for cells in (self.cells, self.flow_cells):
            if any(coarse % fine for coarse, fine in itertools.pairwise(cells)):
                raise InputError("grid: each cell must be a multiple of the next.")
        if self.cells[-1] > _LARGEST_PATCH or len(self.widths) > len(set(self.cells)):
            raise InputError(
                f"grid: the last cell is at most {_LARGEST_PATCH}, and each stage needs its own."
            )

    @property
    def grids(self) -> list[FeatureGrid]:
        """The picture's, then the flow's."""
        picture = enumerate(zip(self.cells, self.periods, self.channels, strict=True))
        flow = enumerate(zip(self.flow_cells, self.flow_periods, strict=True))
        return [FeatureGrid(f"grid_{at:02}", *x, is_flow=False) for at, x in picture] + [
            FeatureGrid(f"flow_{at:02}", *x, 2, is_flow=True) for at, x in flow if self.motion
        ]

    @property
    def canvas(self) -> tuple[int, int]:
        """Its height and width in pixels."""
        width, height = (x + _MARGIN * self.motion for x in self.size)
        return height + -height % self.cells[0], width + -width % self.cells[0]

    @property
    def shared_checksum(self) -> str | None:
        return self.start or None

    def map_shape(self, cell: int) -> tuple[int, int]:
        """The rows and columns of such cells that cover the canvas."""
        height, width = self.canvas
        return -(-height // cell), -(-width // cell)

    def grid_shape(self, grid: FeatureGrid) -> tuple[int, int, int, int]:
        entries = 1 if grid.period >= STILL else -(-(self.frames - 1) // grid.period) + 1
        return entries, *self.map_shape(grid.cell), grid.channels

    def stage_widths(self) -> dict[int, int | None]:
        """By cell, from coarse to fine. Where there is none, the features are only enlarged."""
        cells = sorted(set(self.cells), reverse=True)
        widths = [None] * (len(cells) - len(self.widths)) + [*self.widths]
        return dict(zip(cells, widths, strict=True))

    def layer_shapes(self) -> dict[str, tuple[int, int]]:
        """The (inputs, outputs) of each of the decoder's layers."""
        shapes, inputs = {}, 0
        for cell, width in self.stage_widths().items():
            inputs += sum(x.channels for x in self.grids if x.cell == cell and not x.is_flow)
            if width:
                mixed = width - width // 4
                shapes[f"mix_{cell}"], shapes[f"conv_{cell}"] = (inputs, mixed), (9 * mixed, width)
                shapes[f"expand_{cell}"] = width, self.hidden
                shapes[f"contract_{cell}"] = self.hidden, width
                inputs = width
        return shapes | {"head": (inputs, 3 * self.cells[-1] ** 2)}

    def stored_shapes(self) -> tuple[PyTree, PyTree]:
        """Known without tracing, which makes solving and planning quick."""

        def tensor(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, np.float32)

        decoder = {
            name: {"kernel": tensor(*shape), "bias": tensor(shape[1])}
            for name, shape in self.layer_shapes().items()
        }
        shapes: PyTree = {x.name: tensor(*self.grid_shape(x)) for x in self.grids} | decoder
        shapes |= {PAN: tensor(self.frames, 2)} if self.motion else {}
        return shapes | ({SHARED: decoder} if self.start else {}), None

    def first_decoder(self, noise: Callable[[tuple[int, int]], Any]) -> PyTree:
        """Weights to start from. `noise(shape)` gives values of unit variance."""
        channels = {
            cell: [x.channels for x in self.grids if x.cell == cell and not x.is_flow]
            for cell in self.stage_widths()
        }
        return cosine_decoder(self.layer_shapes(), channels, noise)

    def build(self) -> "GridModel":
        return GridModel(self)

    def inputs(self, frames: Any) -> np.ndarray:
        """The frames' indices."""
        return np.arange(len(frames), dtype=np.float32)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        """Few values go furthest in a fine still grid, slow coarse ones, and a deeper decoder."""
        pixels = math.prod(size)
        cell = next((x for x in (4, 8) if 2 * pixels / x**2 < 0.4 * params), _LARGEST_PATCH)

        def layout(slowing: int, depth: float) -> dict[str, Any]:
            return {
                "cells": (4 * cell, 2 * cell, cell),
                "periods": (4 * slowing, STILL, STILL),
                "channels": tuple(max(round(x * depth), 1) for x in (2, 3, 2)),
                "flow_cells": (16 * cell, 8 * cell),
                "flow_periods": (slowing, 4 * slowing),
            }

        def share(slowing: int) -> float:
            config = cls(size=size, frames=frames, **layout(slowing, 1))
            return sum(math.prod(config.grid_shape(x)) for x in config.grids) / params

        slowing = next((x for x in (1, 2, 4) if share(x) < 0.95), 8)
        depth = max(0.75 / share(slowing), 1)

        def make(width: int, fine: int) -> Any:
            solved = layout(slowing, min(depth, width / 8, MOST_CHANNELS // 3))
            solved |= {"widths": (width, width), "hidden": 2 * fine}
            return cls(size=size, frames=frames, **solved | options)

        return fit_budget(make, params=params)


def decode_frame(
    config: GridConfig, decoder: PyTree, features: dict[int, Array], pan: Array
) -> Array:
    """One frame, as (3, height, width).

    Args:
        features: By size of cell, the (channel, cell) that its grids give at that time, in order.
        pan: The pixels down and right by which the whole frame is displaced on the canvas.
    """

    def layer(name: str, flat: Array) -> Array:
        return decoder[name]["kernel"].T @ flat + decoder[name]["bias"][:, None]

    def enlarged(flat: Array, cell: int, finer: int) -> Array:
        planes = flat.reshape(-1, *config.map_shape(cell))
        rows, columns = map(range, config.map_shape(finer))
        return enlarge(planes, cell // finer, rows, columns).reshape(len(flat), -1)

    def own_channels(cell: int) -> int:
        return sum(x.channels for x in config.grids if x.cell == cell and not x.is_flow)

    flat, last = None, 0
    for cell, width in config.stage_widths().items():
        own = features[cell][: own_channels(cell)]
        flat = own if flat is None else jnp.concatenate([enlarged(flat, last, cell), own])
        if width:
            conv, across = decoder[f"conv_{cell}"], config.map_shape(cell)[1]
            flat = convolve_wrapped(layer(f"mix_{cell}", flat), conv["kernel"], across)
            flat += conv["bias"][:, None]
            hidden = layer(f"expand_{cell}", flat)
            flat += layer(f"contract_{cell}", hidden * (0.5 + 0.5 * jnp.tanh(2 * hidden)))
        last = cell
    assert flat is not None
    sides = {"i": last, "j": last, "h": config.map_shape(last)[0]}
    canvas = 0.5 + 0.5 * rearrange(layer("head", flat), "(c i j) (h w) -> c (h i) (w j)", **sides)

    rows, columns = (
        range((whole - side) // 2, (whole + side) // 2)
        for whole, side in zip(config.canvas, config.size[::-1], strict=True)
    )
    if not config.motion:
        return canvas[:, rows.start : rows.stop, columns.start : columns.stop]
    flow = None
    for cell in sorted(set(config.flow_cells), reverse=True):
        own = features[cell][own_channels(cell) :]
        own = jnp.matmul(np.tile(np.eye(2, dtype=np.float32), len(own) // 2), own)
        flow, last = own if flow is None else enlarged(flow, last, cell) + own, cell
    assert flow is not None
    planes = (flow + pan[:, None]).reshape(2, *config.map_shape(last))
    down, right = enlarge(planes, last, rows, columns)
    y, x = (np.array(places, np.float32) for places in (rows, columns))
    return sample_wrapped(canvas, down + y[:, None], right + x)


class GridModel(Representation):
    """Its codes are frame indices, which may be fractional."""

    config: GridConfig

    @nn.compact
    def heads(self, codes: Array) -> tuple[Head, ...]:
        chex.assert_rank(codes, 1)
        config, weights = self.config, self._weights()
        decoder = {name: weights[name] for name in config.layer_shapes()}
        if config.start:
            decoder = jax.tree.map(jnp.add, decoder, weights[SHARED])

        def frame(index: Array) -> Array:
            parts: dict[int, list[Array]] = {}
            for grid in config.grids:
                entry = between_rows(weights[grid.name], index[None] / grid.period)
                parts.setdefault(grid.cell, []).append(fence(entry).reshape(-1, grid.channels).T)
            features = {cell: jnp.concatenate(planes) for cell, planes in parts.items()}
            pan = between_rows(weights[PAN], index[None])[0] if config.motion else jnp.zeros(2)
            return decode_frame(config, decoder, features, pan).transpose(1, 2, 0)

        return (Head(lax.map(frame, jnp.asarray(codes))),)

    def _weights(self) -> PyTree:
        config = self.config
        if self.is_initializing():
            key = self.make_rng("params")
            first = jax.tree.map(lambda x: jnp.zeros(x.shape), config.stored_shapes()[0])
            decoder = config.first_decoder(lambda shape: fan_in_uniform(key, shape, 1 / 3))
            for name, value in (first | ({SHARED: decoder} if config.start else decoder)).items():
                self.put_variable("params", name, value)
        return self.variables["params"]
