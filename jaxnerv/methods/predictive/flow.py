"""Where each cell of one source frame lies in another, whatever that would cost to say."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL
from jaxnerv.layers.overlapped import SUBPIXELS
from jaxnerv.methods.predictive import matching

_LEAST_SIDE = 24
_DAMPING = 2000.0  # keeps flat cells still
_NEIGHBOURS_FAVOUR = 1.05  # so that where nothing tells vectors apart, they agree
_SPAN = CELL * SUBPIXELS


class Flow(NamedTuple):
    vectors: np.ndarray
    """(rows, columns, 2), in subpixels."""
    errors: np.ndarray
    """(rows, columns): what `matching.compare` leaves of each cell."""


class Pyramid:
    """A frame's brightness at every size, side by side, so that one program serves them all."""

    def __init__(self, brightness: Array) -> None:
        mosaic = _mosaic(brightness)
        self.cells, self.copies = matching.cells_of(mosaic), matching.shifted_copies(mosaic, 2)
        self.curvature = np.asarray(self.cells.curvature)
        self.levels = _levels(brightness.shape)

    @property
    def contrast(self) -> np.ndarray:
        """(rows, columns): the squared error of each cell's own mean."""
        return np.asarray(self.cells.contrast)[self.levels[0].which]


class Level(NamedTuple):
    which: np.ndarray
    corners: np.ndarray


def find_flow(
    frame: Pyramid, reference: Pyramid, smooth: Callable[[np.ndarray], np.ndarray] | None = None
) -> Flow:
    """With `smooth`, each size but the largest is searched again, from the smoothed vectors."""
    vectors = np.zeros((*frame.levels[-1].which.shape, 2), np.int32)
    for index, level in reversed(list(enumerate(frame.levels))):
        rows, columns = level.which.shape
        flow = refine_flow(frame, reference, vectors[:rows, :columns], index)
        if smooth and index:
            flow = refine_flow(frame, reference, smooth(flow.vectors), index)
        vectors = 2 * flow.vectors.repeat(2, 0).repeat(2, 1)
    return flow


def refine_flow(frame: Pyramid, reference: Pyramid, vectors: np.ndarray, level: int = 0) -> Flow:
    """Each cell tries its neighbours' vectors, and steps of Lucas and Kanade's method."""
    shape = vectors.shape
    which, corners = frame.levels[level].which.ravel(), frame.levels[level].corners.reshape(-1, 2)
    vectors = vectors.reshape(-1, 2).astype(np.int32)

    def compared(cells: np.ndarray, tried: np.ndarray) -> np.ndarray:
        places = (corners[cells] + tried).clip(corners[0] - _SPAN, corners[-1] + _SPAN)
        return matching.compare(frame.cells, [reference.copies], which[cells], places, slopes=True)

    def keep(cells: np.ndarray, tried: np.ndarray, found: np.ndarray, favour: float) -> np.ndarray:
        is_better = found[0] < favour * sums[0, cells]
        cells = cells[is_better]
        vectors[cells], sums[:, cells] = tried[is_better], found[:, is_better]
        return cells

    def descend(cells: np.ndarray) -> None:
        for _ in range(3 if level else 2):
            steps = matching.solve(frame.curvature[which[cells]], sums[1:, cells].T, _DAMPING)
            steps = np.rint(SUBPIXELS * steps.clip(-1.5, 1.5)).astype(np.int32)
            is_far = np.abs(steps[:, 0]) + np.abs(steps[:, 1]) > 2
            cells, tried = cells[is_far], vectors[cells[is_far]] + steps[is_far]
            cells = keep(cells, tried, compared(cells, tried), 1)

    moved = np.arange(len(which))
    sums = compared(moved, vectors)
    descend(moved)
    around = np.pad(vectors.reshape(shape), [(1, 1), (1, 1), (0, 0)], "edge")
    tried = np.stack([around[:-2, 1:-1], around[1:-1, :-2], around[2:, 1:-1], around[1:-1, 2:]])
    gaps = np.abs(tried.reshape(4, -1, 2) - vectors)
    sides, cells = (gaps[..., 0] + gaps[..., 1] > SUBPIXELS // 2).nonzero()
    tried = tried.reshape(4, -1, 2)[sides, cells]
    found, ends = compared(cells, tried), sides.searchsorted(range(5))
    parts = map(slice, ends, ends[1:])
    kept = [keep(cells[x], tried[x], found[:, x], _NEIGHBOURS_FAVOUR) for x in parts]
    descend(np.unique(np.concatenate(kept)))
    return Flow(vectors.reshape(shape), np.maximum(sums[0], 0).reshape(shape[:2]))


def looked_up(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For each cell, the values of the cell that its vector points into."""
    rows, columns = vectors.shape[:2]
    moves = (vectors + _SPAN // 2) // _SPAN
    y = (np.arange(rows)[:, None] + moves[..., 0]).clip(0, rows - 1)
    x = (np.arange(columns) + moves[..., 1]).clip(0, columns - 1)
    return values.reshape(-1, *values.shape[2:]).take(y * columns + x, 0)


def chained(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first + looked_up(second, first)


def inverted(vectors: np.ndarray) -> np.ndarray:
    return -looked_up(vectors, -vectors)


def _shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    shapes = [shape]
    while min(shapes[-1]) >= 2 * _LEAST_SIDE:
        shapes.append(tuple(x // 2 + -(x // 2) % CELL for x in shapes[-1]))
    return shapes


def _layout(shape: tuple[int, ...]) -> tuple[list[tuple[int, int]], tuple[int, int]]:
    """Each size's corner and the whole's shape. The smaller ones are in a row below the first."""
    heights, widths = np.add(_shapes(shape), 2 * CELL).T
    corners = [(0, 0), *((heights[0], x) for x in np.cumsum([0, *widths[1:]])[:-1])]
    return corners, (heights[:2].sum(), max(widths[0], widths[1:].sum()))


@functools.lru_cache(4)
def _levels(shape: tuple[int, ...]) -> list[Level]:
    corners, (height, width) = _layout(shape)
    grid = height // CELL, width // CELL
    which, places = np.arange(grid[0] * grid[1]).reshape(grid), matching.corners_of(grid)
    areas = [
        tuple(slice(a // CELL + 1, (a + b) // CELL + 1) for a, b in zip(corner, sides, strict=True))
        for corner, sides in zip(corners, _shapes(shape), strict=True)
    ]
    return [Level(which[x].copy(), places[x].copy()) for x in areas]


@quick_jit
def _mosaic(picture: Array) -> Array:
    corners, shape = _layout(picture.shape)
    mosaic = jnp.zeros(shape, jnp.int16)
    for index, corner in enumerate(corners):
        picture = halved(picture) if index else picture
        mosaic = jax.lax.dynamic_update_slice(mosaic, jnp.pad(picture, CELL, "edge"), corner)
    return mosaic


def halved(picture: Array) -> Array:
    """Filled up to whole cells."""
    x = fence(jnp.pad(picture, [(1, 1 + -side % (2 * CELL)) for side in picture.shape], "edge"))
    x = fence((x[:-3:2] + 3 * x[1:-2:2] + 3 * x[2:-1:2] + x[3::2]) >> 3)
    return fence((x[:, :-3:2] + 3 * x[:, 1:-2:2] + 3 * x[:, 2:-1:2] + x[:, 3::2]) >> 3)
