"""A frame's motion, as it is stored and as it is drawn with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxnerv.format.range_coder import BitCoder
from jaxnerv.methods.predictive import edits, mesh
from jaxnerv.methods.predictive.flow import looked_up

_LONGEST = 1 << 18  # subpixels: across the largest frame


class Motion(NamedTuple):
    """Where each cell is in the references."""

    times: Sequence[int]
    """The references' frame numbers, less this frame's."""
    smooth: np.ndarray
    """(rows, columns, 4): vectors to the first and the second, in subpixels, before the edits."""
    vectors: np.ndarray
    shares: np.ndarray
    """(rows, columns): the second reference's, in quarters."""


class Inheritance(NamedTuple):
    """The motion that a frame would have if things kept their speed."""

    smooth: np.ndarray
    rough: np.ndarray


class StoredMotion(NamedTuple):
    takes_smooth: int
    takes_rough: int
    """Whether it starts from each part of its inheritance, or from zeros."""
    meshes: list[np.ndarray]
    edits: list[np.ndarray]


def inheritance(
    shape: Sequence[int], times: Sequence[int], donor: Motion | None, donor_time: int
) -> Inheritance:
    """From the motion of the reference at `donor_time`, if it has any."""
    if donor is None:
        return Inheritance(*np.zeros((2, *shape, 4), np.int32))
    # The donor's vectors that point this way, unless a cell did not use them.
    near = int(len(donor.times) == 2 and donor_time < 0)
    parts = []
    for vectors in (donor.smooth, donor.vectors):
        both = [
            _at_times(vectors[..., 2 * i : 2 * i + 2], x, times) for i, x in enumerate(donor.times)
        ]
        found = both[near]
        if vectors is donor.vectors and len(both) == 2:
            found = np.where(donor.shares[..., None] == 4 * (1 - near), both[1 - near], found)
        index = times.index(donor_time)
        parts.append(looked_up(found, found[..., 2 * index : 2 * index + 2]))
    return Inheritance(parts[0], parts[1] - parts[0])


def _at_times(vectors: np.ndarray, time: int, times: Sequence[int]) -> np.ndarray:
    found = np.zeros((*vectors.shape[:2], 4), np.int32)
    for index, wanted in enumerate(times):
        found[..., 2 * index : 2 * index + 2] = edits.scaled(vectors, wanted, time).clip(
            -_LONGEST, _LONGEST
        )
    return found


def smooth_of(stored: StoredMotion, inherited: Inheritance, times: Sequence[int]) -> np.ndarray:
    moves = mesh.moves_of(stored.meshes, inherited.smooth.shape)
    return stored.takes_smooth * inherited.smooth + edits.vectors_of(moves, times)


def motion_of(stored: StoredMotion, inherited: Inheritance, times: Sequence[int]) -> Motion:
    field = edits.Field(inherited.rough, is_taken=bool(stored.takes_rough), times=times)
    field.apply(stored.edits)
    smooth, states = smooth_of(stored, inherited, times), field.states.reshape(*field.shape, 5)
    return Motion(times, smooth, smooth + states[..., :4], states[..., 4].copy())


def still(shape: Sequence[int]) -> StoredMotion:
    return StoredMotion(0, 0, mesh.empty_meshes(shape), edits.no_edits(shape))


def code_motion(side: BitCoder, references: int, stored: StoredMotion) -> StoredMotion:
    """Writes it, or reads into `still`."""
    takes_smooth = side.bit(("takes smooth", references), stored.takes_smooth)
    takes_rough = side.bit(("takes rough", references), stored.takes_rough)
    mesh.code_meshes(side, references, stored.meshes)
    edits.code_edits(side, references, stored.edits)
    return stored._replace(takes_smooth=takes_smooth, takes_rough=takes_rough)
