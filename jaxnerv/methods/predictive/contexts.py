"""What is known around a coefficient, or a tile of them, when its turn comes to be coded.

A level of the wavelet is cut into tiles of 8×8 places, which hold 16 coefficients of each band. A
flag says whether a tile holds anything. Flags, and then the coefficients of flagged tiles, are
coded in four turns, so that later ones see earlier ones on all sides.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.methods.predictive.planes import block_sums
from jaxnerv.methods.predictive.steps import FINENESS, log_size, spread, step_size

LEVELS, PLANES, BANDS, TURNS, TILE = 6, 3, 3, 4, 8
MARGIN, TILE_MARGIN = 8, 2
PHASES = np.array([(0, 0), (1, 1), (0, 1), (1, 0)])
"""The parity of row and column that each turn takes."""

# The channels of `Context.places` and `Context.tiles`. Most have one for each plane.
CODED, PREDICTED, DISAGREEMENT = 0, 3, 6
STEP, FLAG, PARENT, DAMPING, PARENT_DAMPING = 7, 8, 11, 14, 17
FACTS = LEVELS + 3 + 2
"""The level, the count of references, and how busy this plane's parent and the first plane are."""

_BAND_PARITY = np.array([(0, 1), (1, 0), (1, 1)])
_QUADS = np.array([(0, 0), (0, 4), (4, 0), (4, 4)])
PLACES = np.array(
    [
        [_QUADS + 2 * PHASES[(turn + band) % TURNS] + _BAND_PARITY[band] for band in range(BANDS)]
        for turn in range(TURNS)
    ]
)
"""(turn, band, 4, 2): where in a tile the coefficients are."""


class Hints(NamedTuple):
    """A level of the predicted planes and of the references' disagreement, in logarithmic steps."""

    places: Array
    tiles: Array
    """Their energies, and then the step."""


def hints_of(levels: Sequence[Array], zones: Array) -> list[Hints]:
    """For the wavelet's levels of a prediction, and each zone's step."""
    found = []
    for index, level in enumerate(levels):
        steps = fence(spread(zones, level.shape[1:], 1 << index))
        sizes = jnp.abs(level)
        places = jnp.sign(level) * _in_steps(2 * FINENESS * sizes, steps)
        steps = steps[::TILE, ::TILE]
        tiles = jnp.concatenate([_in_steps(block_sums(sizes, TILE) >> 1, steps), steps[None] >> 2])
        found.append(Hints(places.astype(jnp.int8), tiles.astype(jnp.int8)))
    return found


def per_place(tiles: Array, shape: Sequence[int]) -> Array:
    """Each tile's value at each of its places, in a level of this shape."""
    return fence(tiles.repeat(TILE, -1)).repeat(TILE, -2)[..., : shape[-2], : shape[-1]]


def _in_steps(sizes: Array, steps: Array) -> Array:
    return jnp.minimum(log_size(sizes + step_size(steps)) - steps - 64, 127)


class Context:
    """One level of one frame, as it fills."""

    def __init__(self, index: int, hints: Hints, references: int, parent: "Context | None") -> None:
        self.references = references
        self.shape = height, width = hints.places.shape[1:]
        self.tile_shape = rows, columns = hints.tiles.shape[1:]
        self.values = np.zeros((PLANES, TILE * rows, TILE * columns), np.int16)
        self.places = np.zeros((7, *np.add(self.values.shape[1:], 2 * MARGIN)), np.int8)
        self.tiles = np.zeros((18, rows + 2 * TILE_MARGIN, columns + 2 * TILE_MARGIN), np.int8)
        self._inner = self.places[:, MARGIN : MARGIN + height, MARGIN : MARGIN + width]
        self._inner_tiles = self.tiles[:, TILE_MARGIN:-TILE_MARGIN, TILE_MARGIN:-TILE_MARGIN]
        self._inner[PREDICTED:] = hints.places
        self._inner_tiles[PREDICTED:FLAG] = hints.tiles
        self._quarters = np.zeros((PLANES, 2 * rows, 2 * columns), np.int32)
        self._facts = np.zeros((PLANES, FACTS), np.int8)
        self._facts[:, [index, LEVELS + references]] = 16
        if parent is not None:  # it has the size of the low band, whose places are free
            self._inner[:PLANES, ::2, ::2] = parent._inner[:PLANES, : height // 2, : width // 2]
            self._inner_tiles[PARENT:DAMPING] = companded(parent._quarters[:, :rows, :columns])
            damping = parent._inner_tiles[DAMPING].repeat(2, 0).repeat(2, 1)
            self._inner_tiles[PARENT_DAMPING] = damping[:rows, :columns]
            self._facts[:, -2] = [parent._busyness(plane) for plane in range(PLANES)]

    def in_turn(self, turn: int) -> np.ndarray:
        """The (count, 2) tiles whose flags a turn takes."""
        rows, columns = (
            np.arange(a, b, 2) for a, b in zip(PHASES[turn], self.tile_shape, strict=True)
        )
        return np.stack([rows.repeat(len(columns)), np.tile(columns, len(rows))], 1)

    def flags(self, plane: int) -> np.ndarray:
        return self._inner_tiles[FLAG + plane] >> 4

    def flagged(self, plane: int) -> np.ndarray:
        return np.argwhere(self._inner_tiles[FLAG + plane])

    def flag(self, plane: int, tiles: np.ndarray, flags: np.ndarray | bool) -> None:
        self._inner_tiles[FLAG + plane, tiles[:, 0], tiles[:, 1]] = 16 * flags

    @property
    def damping(self) -> np.ndarray:
        """(plane, rows, columns): how many halves of the prediction each tile takes away."""
        return self._inner_tiles[DAMPING:PARENT_DAMPING] >> 4

    def damp(self, plane: int, tiles: np.ndarray, halves: np.ndarray | int) -> None:
        self._inner_tiles[DAMPING + plane, tiles[:, 0], tiles[:, 1]] = 16 * halves

    def where(self, tiles: np.ndarray, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of a turn's coefficients, each (band, 4 × tiles)."""
        rows, columns = (TILE * tiles[:, x, None] + PLACES[turn, :, None, :, x] for x in (0, 1))
        return rows.reshape(BANDS, -1), columns.reshape(BANDS, -1)

    def store(self, plane: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self.values[plane, rows, columns] = values
        self._inner[plane, rows, columns] = np.sign(values) * companded(np.abs(values))

    def clear(self, plane: int) -> None:
        """Forgets a plane's coefficients, but not its flags."""
        self.values[plane] = self._inner[plane, 1::2] = self._inner[plane, ::2, 1::2] = 0

    def close(self, plane: int) -> None:
        """Sums up a plane that is whole, for the planes and the level after it."""
        rows, columns = self.flagged(plane).T
        tiles = self.values[plane].reshape(self.tile_shape[0], TILE, -1, TILE)[rows, :, columns]
        sums = np.abs(tiles).reshape(-1, 2, 4, 2, 4).sum(2, np.int32).sum(3)
        self._quarters[plane].reshape(self.tile_shape[0], 2, -1, 2)[rows, :, columns] = sums
        self._inner_tiles[CODED + plane, rows, columns] = companded(sums.sum((1, 2)))
        if plane == 0:
            self._facts[1:, -1] = self._busyness(0)

    def around(self, rows: np.ndarray, columns: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(band, count, K) values at each band's (K, 3) offsets of channel, row and column."""
        _, height, width = self.places.shape
        centres = (rows + MARGIN) * width + columns + MARGIN
        return self.places.take(
            centres[..., None] + (offsets @ (height * width, width, 1))[:, None]
        )

    def around_tiles(self, plane: int, tiles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(count, K + FACTS): the same for tiles."""
        _, height, width = self.tiles.shape
        centres = (tiles + TILE_MARGIN) @ (width, 1)
        found = np.empty((len(tiles), len(offsets) + FACTS), np.int8)
        found[:, :-FACTS] = self.tiles.take(centres[:, None] + offsets @ (height * width, width, 1))
        found[:, -FACTS:] = self._facts[plane]
        return found

    def _busyness(self, plane: int) -> int:
        total = int(self._quarters[plane].sum(dtype=np.int64))
        return int(companded(np.array(256 * total // self._quarters[plane].size)) >> 1)


def companded(sizes: np.ndarray) -> np.ndarray:
    return np.minimum(log_size(sizes + np.int32(1)), 127)


def coefficient_offsets() -> np.ndarray:
    """(plane, turn, band, K, 3): the nearest places that are known by each coefficient's turn."""
    turn_of = np.full((TILE, TILE), -1)
    for turn in range(TURNS):
        turn_of[PLACES[turn, ..., 0], PLACES[turn, ..., 1]] = turn
    steps = np.array(list(itertools.product(range(-6, 7), repeat=2)))
    found = np.empty((PLANES, TURNS, BANDS, 56, 3), np.int32)
    for plane, turn, band in np.ndindex(found.shape[:3]):
        there = PLACES[turn, band, 0] + steps
        turns, is_own_band = turn_of[tuple(there.T % TILE)], ~(steps % 2).any(1)
        is_parent = (turns < 0) & (there // 2 % 2).any(1)
        is_parent_band = (there // 2 % 2 == _BAND_PARITY[band]).all(1)
        distance = (steps**2).sum(1) / np.where(is_own_band | is_parent & is_parent_band, 3, 1)
        is_known = (turns >= 0) & (turns < turn)
        wanted = [
            (CODED + plane, is_known, (24, 18, 16)[plane] * (turn > 0)),
            (PREDICTED + plane, turns >= 0, (13, 9, 9)[plane]),
            (DISAGREEMENT, turns >= 0, (9, 5, 1)[plane]),
            *((CODED + x, turns >= 0, 13 if plane == 1 else 11) for x in range(plane)),
        ]
        wanted.append((CODED + plane, is_parent, found.shape[3] - sum(x[2] for x in wanted)))
        found[plane, turn, band] = [
            (channel, *steps[x])
            for channel, allowed, count in wanted
            for x in np.argsort(np.where(allowed, distance, np.inf), kind="stable")[:count]
        ]
    return found


def tile_offsets() -> np.ndarray:
    """(plane, turn, K, 3) for each turn's flags, and then for tiles whose flags are all known."""
    steps = np.array(sorted(itertools.product(range(-2, 3), repeat=2), key=lambda x: np.dot(x, x)))
    turn_of = np.empty((2, 2), int)
    turn_of[tuple(PHASES.T)] = range(TURNS)
    found = np.empty((PLANES, TURNS + 1, 49, 3), np.int32)
    for plane, turn in np.ndindex(found.shape[:2]):
        known = steps[turn_of[tuple((steps + PHASES[turn % TURNS]).T % 2)] < turn]
        wanted = [
            (FLAG + plane, known[turn == TURNS :][:12]),
            (DAMPING + plane, known[:5]),
            (PARENT_DAMPING, steps[:1]),
            *((DAMPING + x, steps[:1]) for x in range(plane)),
            (PREDICTED + plane, steps[: 5 if plane else 9]),
            (DISAGREEMENT, steps[: 1 if plane else 9]),
            (STEP, steps[:1]),
            *((PARENT + x, steps[:1]) for x in range(PLANES) if x != plane),
            *((CODED + x, steps[: 9 if plane == 1 else 5]) for x in range(plane)),
            (PARENT + plane, np.tile(steps, (2, 1))),
        ]
        listed = [(channel, *x) for channel, places in wanted for x in places]
        found[plane, turn] = listed[: found.shape[2]]
    return found
