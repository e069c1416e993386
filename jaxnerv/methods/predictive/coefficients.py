"""The order in which a frame's wavelet coefficients are coded, and their reading."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxnerv.format import rans
from jaxnerv.format.range_coder import BitCoder
from jaxnerv.methods.predictive.contexts import LEVELS, PLANES, TURNS, Context, Hints
from jaxnerv.methods.predictive.entropy_model import (
    EVEN_ODDS,
    LEAST_SIZES,
    SIZE_BITS,
    EntropyModel,
)

_TILES_AT_ONCE = 256  # so that the networks' activations stay in the processor's cache


def fill_levels(
    hints: Sequence[Hints], references: int, fill: Callable[[Context, int, int], None]
) -> list[Context]:
    """Calls `fill(context, level, plane)` from the coarsest level on. Lists the finest first."""
    contexts: list[Context] = []
    for level in reversed(range(LEVELS)):
        context = Context(level, hints[level], references, contexts[-1] if contexts else None)
        for plane in range(PLANES):
            fill(context, level, plane)
        contexts.append(context)
    return contexts[::-1]


def code_presence(side: BitCoder, references: int, level: int, plane: int, value: int = 0) -> int:
    """Whether a plane of a level holds anything."""
    return side.bit(("present", references, level, plane), value)


def flag_tables(
    model: EntropyModel, context: Context, plane: int, turn: int, tiles: np.ndarray
) -> np.ndarray:
    around = context.around_tiles(plane, tiles, model.tile_offsets[plane, turn])
    return model.flag_tables(plane, turn, around)


class FlaggedTiles:
    """The tiles of one plane that hold something, once all its flags are known."""

    def __init__(self, model: EntropyModel, context: Context, plane: int) -> None:
        self._model, self._context, self._plane = model, context, plane
        self.tiles = context.flagged(plane)
        around = context.around_tiles(plane, self.tiles, model.tile_offsets[plane, TURNS])
        self._sums = model.tile_sums(plane, around)

    def turn(self, turn: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and (3, count) tables of a turn's coefficients, band by band."""
        model, context, plane = self._model, self._context, self._plane
        rows, columns = context.where(self.tiles, turn)
        tables = np.empty((3, *rows.shape), np.uint8)
        for first in range(0, len(self.tiles), _TILES_AT_ONCE):
            part = np.s_[..., 4 * first : 4 * (first + _TILES_AT_ONCE)]
            around = context.around(rows[part], columns[part], model.offsets[plane, turn])
            sums = self._sums[first : first + _TILES_AT_ONCE]
            tables[part] = model.coefficient_tables(plane, turn, around, sums)
        is_inside = (rows < context.shape[0]) & (columns < context.shape[1])
        return rows[is_inside], columns[is_inside], tables[:, is_inside]


def symbols_of(values: np.ndarray, tables: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """A turn's (symbols, tables), in the order that `read_plane` reads them."""
    (nonzero,) = values.nonzero()
    sizes = np.abs(values[nonzero])
    tokens = token_of(sizes)
    owners, places = _raw_bits(tokens)
    raw = (sizes - LEAST_SIZES[tokens])[owners] >> places & 1
    return [
        (values != 0, tables[0]),
        (values[nonzero] < 0, tables[1, nonzero]),
        (tokens, tables[2, nonzero]),
        (raw, np.full(len(raw), EVEN_ODDS)),
    ]


def flag_symbols(
    flags: np.ndarray, damping: np.ndarray, tables: np.ndarray, references: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The same for a turn's tiles. Each decision is made only where the one before said yes."""
    count = flags + damping
    decisions = range(3 if references else 1)
    return [(count[count >= x] > x, tables[count >= x, x]) for x in decisions]


def token_of(sizes: np.ndarray) -> np.ndarray:
    return LEAST_SIZES.searchsorted(sizes, "right") - 1


def read_plane(model: EntropyModel, stream: rans.Decoder, context: Context, plane: int) -> None:
    for turn in range(TURNS):
        tiles = context.in_turn(turn)
        tables = flag_tables(model, context, plane, turn, tiles)
        for decision in range(3 if context.references else 1):
            (chosen,) = stream.read(tables[:, decision]).nonzero()
            tiles, tables = tiles[chosen], tables[chosen]
            context.flag(plane, tiles, True)
            context.damp(plane, tiles, decision)
    flagged = FlaggedTiles(model, context, plane)
    for turn in range(TURNS):
        rows, columns, tables = flagged.turn(turn)
        (nonzero,) = stream.read(tables[0]).nonzero()
        is_negative, tokens = stream.read(tables[1:, nonzero].ravel()).reshape(2, -1)
        sizes = LEAST_SIZES[tokens]
        if SIZE_BITS[tokens].any():
            owners, places = _raw_bits(tokens)
            np.add.at(sizes, owners, stream.read(np.full(len(owners), EVEN_ODDS)) << places)
        context.store(plane, rows[nonzero], columns[nonzero], sizes * (1 - 2 * is_negative))
    context.close(plane)


def _raw_bits(tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each raw bit, the index of its size and its place in it, lowest first."""
    counts = SIZE_BITS[tokens]
    owners = np.arange(len(tokens)).repeat(counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
