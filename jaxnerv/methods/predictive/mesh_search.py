"""Fits the meshes to the cells' own motion, where that is worth their bits."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxnerv.methods.predictive import matching
from jaxnerv.methods.predictive.mesh import GRAIN, MOST_MOVE, empty_meshes, spacings

_SWEEPS = 2
_NODE_BITS = 3
_CAUTION = 1.8  # a node gains less than the quadratic promises, since edits could do its work


def pair_bits(pairs: np.ndarray) -> np.ndarray:
    """About what each (..., 2) velocity or shift costs, beyond what zeros would."""
    sizes = np.abs(pairs)
    bits = 2 * np.log2(np.maximum(sizes, 1)) + 1.5 * (sizes > 0)
    bits = bits[..., 0] + bits[..., 1]
    return bits + 2 * (bits > 0)


def fit_meshes(
    wanted: np.ndarray, curvature: np.ndarray, floor: np.ndarray, trust: Sequence[float]
) -> list[np.ndarray]:
    """From coarse to fine, by reweighted least squares, so that outliers count for little.

    A cell costs `KNEE * log(floor + error)` bits, where the error is quadratic in what is missed.

    Args:
      wanted: (rows, columns, parts, 2) velocities, and shifts if there are any, in subpixels.
      curvature: (rows, columns, 3), per squared subpixel.
      floor: (rows, columns).
      trust: For each part, the share of its quadratic that counts as error.
    """
    meshes, scales = empty_meshes(wanted.shape), np.array(trust, np.float32)[:, None, None]
    missed = np.moveaxis(wanted, (2, 3), (0, 1)).astype(np.float32)
    for spacing, mesh in zip(spacings(wanted.shape), meshes, strict=True):
        down, right = (_hats(wanted.shape[x], mesh.shape[x], spacing) for x in (0, 1))
        moves = mesh.reshape(*mesh.shape[:2], 2, 2)[:, :, : len(trust)]
        for _ in range(_SWEEPS):
            errors = scales * matching.quadratic(curvature, np.moveaxis(missed, 1, -1))
            weights = scales * matching.KNEE / (floor + errors.sum(0))
            weighted = weights[:, None] * np.moveaxis(curvature, -1, 0)
            bends = np.moveaxis(down**2 @ weighted @ (right**2).T, (0, 1), (2, 3)) * GRAIN**2
            # Every second node along both axes shares no cell with the others.
            for a, b in itertools.product([np.s_[::2], np.s_[1::2]], repeat=2):
                pulls = weighted[:, :2] * missed[:, :1] + weighted[:, 1:] * missed[:, 1:]
                pulls = np.moveaxis(down[a] @ pulls @ right[b].T, (0, 1), (2, 3)) * GRAIN
                change = _best_change(moves[a, b], bends[a, b], pulls)
                moves[a, b] += change.astype(np.int32)
                missed -= down[a].T @ np.moveaxis(GRAIN * change, (2, 3), (0, 1)) @ right[b]
    return meshes


def _best_change(now: np.ndarray, bends: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    best = (now + matching.solve(bends, pulls, 1e-3)).clip(-MOST_MOVE, MOST_MOVE)
    near = np.rint(best)
    tried = np.stack([now, 0 * now, near, near * (1, 0), near * (0, 1), np.trunc(best / 1.2)])
    changes, bits = tried - now, pair_bits(tried)
    costs = matching.quadratic(bends, changes) - 2 * (changes * pulls).sum(-1)
    choice = (costs + _CAUTION * (bits + _NODE_BITS * (bits > 0))).argmin(0)
    return np.take_along_axis(changes, choice[None, ..., None], 0)[0].astype(np.float32)


def _hats(cells: int, nodes: int, spacing: int) -> np.ndarray:
    """(nodes, cells): each node's share in each cell."""
    distances = np.abs(np.arange(cells) / spacing - np.arange(nodes)[:, None])
    return np.maximum(1 - distances, 0).astype(np.float32)
