"""Predicts the magnitudes in a grid from those already coded, in integers.

Encoder and decoder take the same walk, in a few large passes that suit NumPy. Only the tiles that
hold a non-zero are visited, and only non-zeros update their surroundings, so the work follows the
file's size and not the grid's. docs/file-format.md has the scalar form.
"""

from collections.abc import Callable, Sequence

import numpy as np

TILE = 4
UNIT = 1024
"""Means and predictions count magnitudes in such parts."""

_AROUND = np.array([(t, y, x) for t in (-1, 0, 1) for y in range(-2, 3) for x in range(-2, 3)])


def _stencil(weights: dict[tuple[int, int], int]) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and their weights, from a table by (distance in time, squared distance in space)."""
    found = np.array([weights.get((abs(t), y * y + x * x), 0) for t, y, x in _AROUND.tolist()])
    return _AROUND[found > 0], found[found > 0]


_SAME_CHANNEL = _stencil({(0, 1): 144, (0, 2): 80, (0, 4): 12, (1, 0): 256, (1, 1): 32})
_EARLIER_CHANNELS = _stencil({(0, 0): 20, (0, 1): 5, (0, 4): 2, (0, 5): 1, (1, 0): 4})
# By pass: the later, the more of a prediction comes from the channel's own neighbours.
_TRUST = (64, 48, 40, 26, 56, 40, 20, 12)
_PRIOR = 3

Read = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
"""(channel, flat places, their predictions) → their magnitudes."""


def walk(occupied: np.ndarray, means: Sequence[int], read: Read) -> None:
    """Visits every channel at the places of a (time, row, column) mask.

    Args:
        means: Each channel's mean magnitude. One of zero is skipped.
    """
    t, y, x = places = occupied.nonzero()
    passes = (t % 2 * 4 + (y + x) % 2 * 2 + y % 2).astype(np.uint8)
    order, ends = np.argsort(passes, kind="stable"), np.bincount(passes, minlength=8).cumsum()
    flat = np.ravel_multi_index(places, occupied.shape)[order]

    # Each place's number, in a padded volume. Every other place has the number of a spare entry.
    numbers = np.full(np.add(occupied.shape, 4), len(flat), np.int32)
    strides = np.array(numbers.strides) // numbers.itemsize
    padded = (strides @ np.add(places, 2))[order]
    numbers.ravel()[padded] = np.arange(len(flat))

    def spread(
        totals: np.ndarray, stencil: tuple[np.ndarray, ...], sizes: np.ndarray, at: int
    ) -> None:
        (found,) = sizes.nonzero()
        reached = numbers.ravel()[padded[at + found, None] + stencil[0] @ strides]
        np.add.at(totals, reached.ravel(), (sizes[found, None] * stencil[1]).ravel())

    activity, expected = np.zeros(len(flat) + 1, np.int64), 0
    for channel, mean in enumerate(means):
        if not mean:
            continue
        nearby, sizes = np.zeros_like(activity), np.zeros(len(flat), np.int64)
        usual = (activity + _PRIOR) * mean * UNIT // (48 * expected + _PRIOR * UNIT)
        for first, end, trust in zip([0, *ends], ends, _TRUST, strict=False):
            if first < end:
                predictions = (usual[first:end] * trust >> 6) + nearby[first:end]
                sizes[first:end] = read(channel, flat[first:end], predictions)
                spread(nearby, _SAME_CHANNEL, sizes[first:end], first)
        spread(activity, _EARLIER_CHANNELS, sizes, 0)
        expected += mean


def tiles_in_use(levels: np.ndarray) -> np.ndarray:
    """Which tiles of a (time, row, column, channel) grid hold a non-zero."""
    used = np.asarray(levels.any(3))
    for axis in (1, 2):
        used = np.logical_or.reduceat(used, np.arange(0, used.shape[axis], TILE), axis)
    return used


def places_of(tiles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The (time, row, column) mask of those tiles, in a grid of this shape."""
    return tiles.repeat(TILE, 1).repeat(TILE, 2)[:, : shape[1], : shape[2]]
