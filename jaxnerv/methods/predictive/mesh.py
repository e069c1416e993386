"""The smooth part of a frame's motion: a pyramid of meshes, each adding to the one before.

A node holds a *move*: a velocity and a shift, each down and right. Most nodes hold nothing.
"""

from collections.abc import Sequence

import numpy as np

from jaxnerv.format.range_coder import BitCoder

MOST_MOVE = 1 << 12
_FINEST = 16  # cells between nodes. Finer meshes follow noise, and edits do better
GRAIN = 2
"""The subpixels in which a node's move counts."""
_EXTRA_BITS = 4  # of precision, while meshes are enlarged


def spacings(shape: Sequence[int]) -> list[int]:
    """In cells, from a mesh of four nodes to the finest."""
    top = max((max(shape[:2]) - 2).bit_length(), _FINEST.bit_length() - 1)
    return [1 << x for x in range(top, _FINEST.bit_length() - 2, -1)]


def empty_meshes(shape: Sequence[int]) -> list[np.ndarray]:
    return [np.zeros((*_nodes(shape, x), 4), np.int32) for x in spacings(shape)]


def _nodes(shape: Sequence[int], spacing: int) -> tuple[int, int]:
    return -(-(shape[0] - 1) // spacing) + 1, -(-(shape[1] - 1) // spacing) + 1


def moves_of(meshes: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """(rows, columns, 4), in subpixels."""
    given, spacing = dict(zip(spacings(shape), meshes, strict=True)), spacings(shape)[0]
    moves = np.zeros_like(meshes[0])
    while True:
        if spacing in given:
            moves += given[spacing] * (GRAIN << _EXTRA_BITS)
        if spacing == 1:
            return (moves + (1 << _EXTRA_BITS - 1)) >> _EXTRA_BITS
        spacing //= 2
        finer = np.empty((2 * moves.shape[0] - 1, 2 * moves.shape[1] - 1, 4), np.int32)
        finer[::2, ::2], finer[::2, 1::2] = moves, (moves[:, :-1] + moves[:, 1:]) >> 1
        finer[1::2] = (finer[:-1:2] + finer[2::2]) >> 1
        rows, columns = _nodes(shape, spacing)
        moves = finer[:rows, :columns]


def code_move(side: BitCoder, kind: object, references: int, move: Sequence[int]) -> list[int]:
    """One that is not all zeros. A frame with one reference has no shift."""
    has_shift = references == 2 and side.bit((kind, "shift"), any(move[2:]))
    has_velocity = not has_shift or side.bit((kind, "velocity"), any(move[:2]))
    found = []
    for part, is_there in enumerate([has_velocity, has_shift]):
        down, right = move[2 * part : 2 * part + 2]
        down = side.signed((kind, references, part), down) if is_there else 0
        right = side.signed((kind, references, part, down == 0), right) if is_there else 0
        found += [down, right]
    if max(map(abs, found)) > MOST_MOVE:
        raise ValueError("a motion vector is too long")
    return found


def code_meshes(side: BitCoder, references: int, meshes: list[np.ndarray]) -> None:
    """Writes the meshes, or reads into empty ones."""
    for depth, mesh in enumerate(reversed(meshes)):
        if not side.bit(("mesh", references, depth), bool(mesh.any())):
            continue
        above = [0] * mesh.shape[1]
        for y, row in enumerate(mesh.any(2).tolist()):
            left = 0
            for x, is_set in enumerate(row):
                left = above[x] = side.bit(("node", references, depth, left + above[x]), is_set)
                if left:
                    mesh[y, x] = code_move(
                        side, ("node", depth > 1), references, mesh[y, x].tolist()
                    )
