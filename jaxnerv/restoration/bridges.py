"""Guesses at a hole from one frame alone: straight lines across it, which carry edges on."""

from typing import NamedTuple

import numpy as np

WAYS = ((0, 1), (1, 0), (1, 1), (1, -1))
"""Steps down and right."""


class Bridge(NamedTuple):
    """For each hidden place, in the order of `nonzero`."""

    values: np.ndarray
    """(planes, count): interpolated between the first clear place on each side."""
    mismatch: np.ndarray
    """The squared difference of those two ends."""
    roughness: np.ndarray
    """The squared change along the line, just beyond its ends."""
    distance: np.ndarray
    """To the nearer end."""


def bridge(planes: np.ndarray, clear: np.ndarray, way: tuple[int, int]) -> Bridge:
    """A line with no clear place keeps the planes' values, at the longest distance there is."""
    y, x = (~clear).nonzero()
    shape, step = np.array(clear.shape)[:, None], np.array(way)[:, None]
    own, far = planes[:, y, x], sum(clear.shape)
    ends, changes, lengths = [], [], []
    for sign in (-1, 1):
        length = _steps_to_clear(clear, sign * way[0], sign * way[1], far)[y, x]
        places = [
            (np.stack([y, x]) + sign * step * (length + k)).clip(0, shape - 1) for k in (0, 1)
        ]
        end, beyond = (planes[:, *place] for place in places)
        ends.append(np.where(length < far, end, own))
        changes.append(((end - beyond) ** 2).sum(0))
        lengths.append(length.astype(np.float32))
    share = lengths[0] / (lengths[0] + lengths[1])
    share = np.where(lengths[0] >= far, 1, np.where(lengths[1] >= far, 0, share))
    return Bridge(
        values=ends[0] + share * (ends[1] - ends[0]),
        mismatch=((ends[1] - ends[0]) ** 2).sum(0),
        roughness=changes[0] + share * (changes[1] - changes[0]),
        distance=np.minimum(*lengths) * np.float32(np.hypot(*way)),
    )


def _steps_to_clear(clear: np.ndarray, down: int, right: int, far: int) -> np.ndarray:
    """At least `far` where the line leaves the frame first."""
    if not down:
        return _steps_to_clear(clear.T, right, 0, far).T
    rows, columns = clear.shape
    steps = np.pad(np.zeros(clear.shape, np.int32), 1, constant_values=far)
    for row in np.flatnonzero((~clear).any(1))[::-down]:
        ahead = steps[1 + row + down, 1 + right : 1 + right + columns]
        steps[1 + row, 1:-1] = np.where(clear[row], 0, ahead + 1)
    return np.minimum(steps[1 : 1 + rows, 1:-1], far)
