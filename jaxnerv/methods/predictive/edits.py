"""The rough part of a frame's motion: edits to square blocks of cells, from large to small.

A cell's *state* is a vector to each reference, beyond the smooth motion, and the second
reference's share in quarters. An edit takes a block's states from one of eight sources, and may
then add a move and set the share. Blocks of one side are edited like a chessboard's squares, the
white and then the black, so that one can take over what its neighbour has just been given.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxnerv.format.range_coder import BitCoder
from jaxnerv.methods.predictive.mesh import code_move

SIDES = (16, 8, 4, 2, 1)
GRAIN = 4
"""The subpixels in which an edit's move counts."""
KEEP, SOURCES = 0, 8
NO_EDIT, SAME_SHARE = -1, -1
HALF = 2

SOURCE, MOVE, SHARE = 0, slice(1, 5), 5
"""The columns of an edit."""
_BLANK = [NO_EDIT, 0, 0, 0, 0, SAME_SHARE]


def no_edits(shape: Sequence[int]) -> list[np.ndarray]:
    """For each side, (rows, columns, 6)."""
    blank = np.array(_BLANK, np.int32)
    return [np.tile(blank, (-(-shape[0] // x), -(-shape[1] // x), 1)) for x in SIDES]


def by_colour(is_chosen: np.ndarray) -> Iterator[np.ndarray]:
    """The (count, 2) blocks that are chosen, of each colour that has any."""
    blocks = np.argwhere(is_chosen)
    colours = blocks.sum(1) % 2
    return (x for x in (blocks[colours == 0], blocks[colours == 1]) if len(x))


@dataclasses.dataclass
class Blocks:
    """Some blocks of one side and colour, with their cells in one list."""

    cells: np.ndarray
    owners: np.ndarray
    starts: np.ndarray
    donors: np.ndarray
    """(5, blocks): the cells above, left of, below, right of and amid each."""

    @classmethod
    def at(cls, blocks: np.ndarray, side: int, shape: Sequence[int]) -> "Blocks":
        first, last = side * blocks.T, np.array(shape[:2])[:, None] - 1
        y, x = first[..., None] + np.indices((side, side)).reshape(2, 1, -1)
        owners, places = ((y < shape[0]) & (x < shape[1])).nonzero()
        half = side // 2
        offsets = np.array([(-1, half), (half, -1), (side, half), (half, side), (half, half)])
        donors = (first + offsets[..., None]).clip(0, last)  # nested ufuncs stall mypy for minutes
        cells = (y * shape[1] + x)[owners, places]
        starts = owners.searchsorted(np.arange(len(blocks)))
        return cls(cells, owners, starts, donors[:, 0] * shape[1] + donors[:, 1])

    def origins(self, count: int) -> np.ndarray:
        """(source, cell): where each would take its state from, in `Field.table`."""
        own = [self.cells, np.full_like(self.cells, 2 * count), self.cells + count]
        return np.concatenate([own, self.donors[:, self.owners]])

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, -1)


class Field:
    """Every cell's state, as edits change it."""

    def __init__(self, inherited: np.ndarray, *, is_taken: bool, times: Sequence[int]) -> None:
        """`inherited` is what the references' own motion suggests, and `times` is when they are."""
        self.shape, self.times = inherited.shape[:2], times
        self.count = self.shape[0] * self.shape[1]
        self.table = np.zeros((2 * self.count + 1, 5), np.int32)
        self.table[:, 4] = HALF * (len(times) == 2)
        self.table[self.count : -1, :4] = inherited.reshape(-1, 4)
        self.states = self.table[: self.count]
        if is_taken:
            self.states[:] = self.table[self.count : -1]

    def edited(self, blocks: Blocks, edits: np.ndarray) -> np.ndarray:
        """The states of the blocks' cells under (..., blocks, 6) edits."""
        origins, cells = blocks.origins(self.count), np.arange(len(blocks.cells))
        states = self.table.take(origins[edits[..., SOURCE].take(blocks.owners, -1), cells], 0)
        states[..., :4] += vectors_of(GRAIN * edits[..., MOVE], self.times).take(blocks.owners, -2)
        shares = edits[..., SHARE].take(blocks.owners, -1)
        states[..., 4] = np.where(shares == SAME_SHARE, states[..., 4], shares)
        return states

    def apply(self, edits: Sequence[np.ndarray]) -> None:
        for side, level in zip(SIDES, edits, strict=True):
            for chosen in by_colour(level[..., SOURCE] != NO_EDIT):
                blocks = Blocks.at(chosen, side, self.shape)
                self.states[blocks.cells] = self.edited(blocks, level[*chosen.T])


def vectors_of(moves: np.ndarray, times: Sequence[int]) -> np.ndarray:
    """(..., 4) velocities and shifts as vectors. A velocity reaches the further reference."""
    vectors, span = np.zeros_like(moves), max(map(abs, times))
    for index, time in enumerate(times):
        part = scaled(moves[..., :2], time, span) + moves[..., 2:]
        vectors[..., 2 * index : 2 * index + 2] = part
    return vectors


def scaled(vectors: np.ndarray, numerator: int, denominator: int) -> np.ndarray:
    """Rounded to the nearest, and halves upwards."""
    if abs(numerator) == abs(denominator):
        return vectors * (numerator // denominator)
    return (2 * numerator * vectors.astype(np.int64) + denominator) // (2 * denominator)


def code_edits(side: BitCoder, references: int, edits: list[np.ndarray]) -> None:
    """Writes the edits as a tree of quarters, or reads into `no_edits`."""
    is_used = [x[..., SOURCE] != NO_EDIT for x in edits]
    has_deeper = [np.zeros_like(x) for x in is_used]
    for depth in reversed(range(len(SIDES) - 1)):
        has_deeper[depth][*(np.argwhere(is_used[depth + 1] | has_deeper[depth + 1]) // 2).T] = True
    is_open = np.full_like(is_used[0], side.bit("edits", bool((is_used[0] | has_deeper[0]).any())))
    for depth, level in enumerate(edits):
        rows, columns = level.shape[:2]
        is_open = is_open[:rows, :columns]
        # Flat lists, with a blank row above and column to the left, are the quickest to ask.
        width, (y, x) = columns + 1, is_open.nonzero()
        edited, split = [0] * (rows + 1) * width, [0] * (rows + 1) * width
        places, are_last = (y + 1) * width + x + 1, y & x & (depth > 0)
        known = places, are_last, is_used[depth][y, x], has_deeper[depth][y, x]
        given, found = iter(level[is_used[depth]].tolist()), []
        for at, is_last, used, deeper in zip(*(z.tolist() for z in known), strict=True):
            up, corner = at - width, at - width - 1
            splits, others = split[up] + split[at - 1], edited[up] + edited[at - 1]
            # The last quarter of a block that was split is seldom plain if the others were.
            if is_last and not (splits or others or split[corner] or edited[corner]):
                splits = others = 3
            if SIDES[depth] > SIDES[-1]:
                split[at] = side.bit(("split", references, depth, splits), deeper)
            if side.bit(("edit", references, depth, others, split[at]), used):
                edited[at] = 1
                found.append(_code_edit(side, references, depth, next(given, _BLANK)))
        is_edited, is_split = (
            np.array(z, bool).reshape(-1, width)[1:, 1:] for z in (edited, split)
        )
        level[is_edited] = np.reshape(found, (-1, len(_BLANK)))
        is_open = is_split.repeat(2, 0).repeat(2, 1)


def _code_edit(side: BitCoder, references: int, depth: int, edit: list[int]) -> list[int]:
    source = side.choice(("source", SIDES[depth] == 1), SOURCES, edit[SOURCE])
    kind, move, share = (references, source == KEEP), [0, 0, 0, 0], SAME_SHARE
    if side.bit(("moves", kind, SIDES[depth] > 2), any(edit[MOVE])):
        move = code_move(side, ("edit", source == KEEP), references, edit[MOVE])
    if references == 2 and side.bit(("shares", kind, any(move)), edit[SHARE] != SAME_SHARE):
        share = HALF * side.choice("share", 3, edit[SHARE] // HALF)
    return [source, *move, share]
