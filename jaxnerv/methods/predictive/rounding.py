"""Rounds wavelet coefficients for rate and distortion at once, by the entropy model's own odds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.wavelet import analyse
from jaxnerv.methods.predictive.coefficients import (
    FlaggedTiles,
    flag_symbols,
    flag_tables,
    symbols_of,
    token_of,
)
from jaxnerv.methods.predictive.contexts import LEVELS, TILE, TURNS, Context, per_place
from jaxnerv.methods.predictive.entropy_model import SIZE_BITS, EntropyModel
from jaxnerv.methods.predictive.planes import block_sums
from jaxnerv.methods.predictive.steps import FINENESS, spread, step_size

Symbols = list[tuple[np.ndarray, np.ndarray]]
_KNEE = 4.0  # about the bits of a lone coefficient
_DAMPING_BITS, _LEAST_PROMISE = 3.0, 0.5
_LARGEST = (1 << 15) - 1


class Wanted(NamedTuple):
    """A level of the remainder, before rounding. Its arrays are made on the device."""

    values: Any
    """In steps."""
    worth: Any
    """For each tile, the bits that are worth spending to remove a squared step of error."""
    promise: Any
    """For each tile of each plane, about the bits that coding it would gain."""
    damping: Any
    """The halves of the prediction that it had best take away. `values` have them added."""
    relief: Any
    """The bits that the damping alone is worth."""


def wanted_of(
    remainder: Array, predicted: Sequence[Array], zones: Array, worth: Array
) -> tuple[list[Wanted], Array]:
    """With the low band, in steps. `worth` is each cell's, in bits per squared unit."""
    levels, low = analyse(remainder.astype(jnp.float32), LEVELS)
    found = []
    for index, (level, guess) in enumerate(zip(levels, predicted, strict=True)):
        steps = fence(step_size(spread(zones, level.shape[1:], 1 << index)) / FINENESS)
        by_place = fence(per_place(worth, level.shape))
        halves = np.arange(3, dtype=np.float32)[:, None, None, None] / 2
        errors = fence((level + halves * guess[:3]) ** 2 * by_place)
        left, coded = block_sums(errors, TILE), block_sums(_coded_bits(errors), TILE)
        coded += np.array([0, _DAMPING_BITS, _DAMPING_BITS], np.float32)[:, None, None, None]
        damping = coded.argmin(0)
        relief = left[0] - jnp.take_along_axis(left, damping[None], 0)[0]
        values = (level + fence(per_place(damping / 2, level.shape)) * guess[:3]) / steps
        tiles = worth * steps[::TILE, ::TILE] ** 2
        found.append(
            Wanted(values, tiles, left[0] - coded.min(0), damping.astype(jnp.int8), relief)
        )
        worth = block_sums(jnp.pad(worth, [(0, x % 2) for x in worth.shape], "edge"), 2) / 4
    return found, low * FINENESS / step_size(spread(zones, low.shape[1:], 1 << LEVELS))


def _coded_bits(errors: Array) -> Array:
    """About the rate and distortion of coefficients that would cost so many bits if left out."""
    octaves = jnp.maximum(errors / _KNEE, 1).view(jnp.int32) * 2.0**-23 - 127
    return jnp.minimum(errors, _KNEE) + octaves


def round_plane(model: EntropyModel, context: Context, plane: int, wanted: Wanted) -> Symbols:
    """Fills a plane of the context, and gives its symbols: none if it is best left empty."""
    values, promise, damping, relief = (x[plane] for x in (wanted.values, *wanted[2:]))

    def choose(tiles: np.ndarray, flags: np.ndarray | bool) -> None:
        context.flag(plane, tiles, flags)
        context.damp(plane, tiles, flags * damping[*tiles.T])

    if not len(tiles := np.argwhere(promise > _LEAST_PROMISE)):
        return []
    choose(tiles, True)
    gains = relief + _round_flagged(model, context, plane, values, wanted.worth)[0]
    flags = []
    for turn in range(TURNS):
        tiles = context.in_turn(turn)
        tables, halves = flag_tables(model, context, plane, turn, tiles), damping[*tiles.T]
        bits = model.bits[:, :2][tables]
        price = bits[:, 0, 1] - bits[:, 0, 0]
        if context.references:
            price += np.where(
                halves,
                bits[:, 1, 1] + np.where(halves > 1, bits[:, 2, 1], bits[:, 2, 0]),
                bits[:, 1, 0],
            )
        is_worth = (promise[*tiles.T] > _LEAST_PROMISE) & (gains[*tiles.T] > price)
        choose(tiles, is_worth)
        flags += flag_symbols(is_worth, is_worth * halves, tables, context.references)
    context.clear(plane)
    if not len(tiles := context.flagged(plane)):
        return []
    gains, symbols = _round_flagged(model, context, plane, values, wanted.worth)
    if (gains + relief)[*tiles.T].sum() <= sum(
        model.bits[tables, 1 * x].sum() for x, tables in flags
    ):
        context.clear(plane)
        choose(tiles, False)
        return []
    context.close(plane)
    return flags + symbols


def _round_flagged(
    model: EntropyModel, context: Context, plane: int, values: np.ndarray, worth: np.ndarray
) -> tuple[np.ndarray, Symbols]:
    """With the bits that each tile gains over being left out."""
    flagged, gains, symbols = FlaggedTiles(model, context, plane), np.zeros(worth.size), []
    for turn in range(TURNS):
        rows, columns, tables = flagged.turn(turn)
        tiles = rows // TILE * worth.shape[1] + columns // TILE
        exact, gain = values[rows, columns], -model.bits[tables[0], 0]
        (some,) = (np.abs(exact) > 0.5).nonzero()
        size, is_negative = np.abs(exact[some]), (exact[some] < 0).astype(np.int64)
        nonzero, negative, large = tables[:, some]
        sizes = np.maximum(np.minimum(size + 0.5, _LARGEST).astype(np.int64) - [[0], [1]], 1)
        tokens = token_of(sizes)
        bits = model.bits[large, tokens] + SIZE_BITS[tokens]
        bits += model.bits[nonzero, 1] + model.bits[negative, is_negative]
        options = worth.take(tiles[some]) * (size**2 - (size - sizes) ** 2) - bits
        best = options.max(0)
        sizes = np.where(options[1] > options[0], sizes[1], sizes[0])
        sizes *= best > gain[some]
        gain[some] = np.where(sizes, best, gain[some])
        rounded = np.zeros(len(exact), np.int64)
        rounded[some] = sizes * (1 - 2 * is_negative)
        context.store(plane, rows[some], columns[some], rounded[some])
        gains += np.bincount(tiles, gain, worth.size)
        symbols += symbols_of(rounded, tables)
    return gains.reshape(worth.shape), symbols
