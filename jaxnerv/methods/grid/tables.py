"""The grid model's weights, packed so that a training step touches few and small arrays.

A *table* holds all the grids with one size of cell, as rows of (entry, channel) by cells. A frame
reads a few of those rows, and only they are updated. The decoder's kernels are padded into one
stack. Few arrays also mean few kernels to compile.
"""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnerv.models.contract import PyTree
from jaxnerv.models.grid import STILL, FeatureGrid, GridConfig


class GridTable(NamedTuple):
    """Where a frame finds its features. A *tap* is one row that it reads."""

    grids: list[FeatureGrid]
    rows: np.ndarray
    """(frame, tap)."""
    weights: np.ndarray
    """(frame, tap): of the blend between two entries."""
    shares: np.ndarray
    """(frame, tap): that frame's part of all the weight on the row."""
    channels: np.ndarray
    """(tap,): among the channels of all tables."""
    row_channels: np.ndarray
    """(row,): the same for each row."""


@lru_cache(maxsize=16)
def tables_of(config: GridConfig) -> dict[int, GridTable]:
    """By size of cell."""
    tables, frames, first_channel = {}, np.arange(config.frames), 0
    for cell in sorted({grid.cell for grid in config.grids}):
        grids = [grid for grid in config.grids if grid.cell == cell]
        rows, weights, channels = [], [], []
        row_channels: list[int] = []
        for grid in grids:
            entries, own = config.grid_shape(grid)[0], np.arange(grid.channels)
            before = np.minimum(frames // grid.period, max(entries - 1 - (grid.period > 1), 0))
            onward = frames / grid.period - before
            is_blend = grid.period > 1 and entries > 1
            taps = [(before, 1 - onward), (before + 1, onward)] if is_blend else [(before, 1)]
            for entry, weight in taps:
                rows.append(len(row_channels) + entry[:, None] * grid.channels + own)
                weights.append(np.broadcast_to(weight, rows[-1].shape[::-1]).T)
                channels += list(first_channel + own)
            row_channels += (first_channel + own).tolist() * entries
            first_channel += grid.channels
        row, weight = np.concatenate(rows, 1), np.concatenate(weights, 1)
        shares = weight / np.maximum(np.bincount(row.ravel(), weight.ravel()), 1e-9)[row]
        tables[cell] = GridTable(
            grids,
            row.astype(np.int32),
            weight.astype(np.float32),
            shares.astype(np.float32),
            np.array(channels, np.int32),
            np.array(row_channels),
        )
    return tables


class Channels(NamedTuple):
    """What is known of each channel of all the tables."""

    cell: np.ndarray
    span: np.ndarray
    """The frames that share an entry."""
    is_still: np.ndarray
    is_flow: np.ndarray


def channels_of(config: GridConfig) -> Channels:
    rows = [
        (grid.cell, min(grid.period, config.frames), grid.period >= STILL, grid.is_flow)
        for table in tables_of(config).values()
        for grid in table.grids
        for _ in range(grid.channels)
    ]
    return Channels(*map(np.array, zip(*rows, strict=True)))


def empty_tables(config: GridConfig) -> dict[int, np.ndarray]:
    return {
        cell: np.zeros((len(table.row_channels), math.prod(config.map_shape(cell))), np.float32)
        for cell, table in tables_of(config).items()
    }


def unpack_tables(config: GridConfig, tables: dict[int, Any]) -> dict[str, Any]:
    """Each grid by name, in the model's shape. A table may also have a single column."""
    tensors = {}
    for cell, table in tables_of(config).items():
        first = 0
        for grid in table.grids:
            entries, *sides, channels = config.grid_shape(grid)
            rows = tables[cell][first : first + entries * channels]
            sides = sides if rows.shape[1] > 1 else [1, 1]
            tensors[grid.name] = rows.reshape(entries, channels, *sides).transpose(0, 2, 3, 1)
            first += len(rows)
    return tensors


class Stacked(NamedTuple):
    """A decoder's weights."""

    kernels: Any
    """(layer, short side, long side), padded with zeros."""
    biases: Any
    """End to end."""


def stack_decoder(config: GridConfig, decoder: PyTree) -> Stacked:
    """On the host."""
    shapes = config.layer_shapes()
    kernels = np.zeros((len(shapes), *np.sort([*shapes.values()]).max(0)), np.float32)
    for slot, (name, shape) in zip(kernels, shapes.items(), strict=True):
        kernel = decoder[name]["kernel"]
        slot[: min(shape), : max(shape)] = kernel.T if shape[0] > shape[1] else kernel
    return Stacked(kernels, np.concatenate([decoder[x]["bias"] for x in shapes], dtype=np.float32))


def unstack_decoder(config: GridConfig, stacked: Stacked) -> PyTree:
    shapes, decoder = config.layer_shapes(), {}
    ends = itertools.accumulate(outputs for _, outputs in shapes.values())
    for at, ((name, shape), end) in enumerate(zip(shapes.items(), ends, strict=True)):
        kernel = stacked.kernels[at, : min(shape), : max(shape)]
        decoder[name] = {
            "kernel": kernel.T if shape[0] > shape[1] else kernel,
            "bias": stacked.biases[end - shape[1] : end],
        }
    return decoder


def read_rows(table: Any, rows: Any) -> Any:
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
