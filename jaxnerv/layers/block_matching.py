"""Finds where each cell of a frame lies in another, from coarse to fine.

At each size a cell tries its neighbours' vectors, and steps of Lucas and Kanade's method, and keeps
what matches better. That follows Dense Inverse Search (Kroeger et al., 2016).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL, compensate, to_cells

_LEAST_SIDE = 24
_DAMPING = 2e-3  # keeps flat cells still
_NEIGHBOURS_FAVOUR = 1.05  # so that where nothing tells vectors apart, they agree
# Whose vector to try, as an offset in cells. No offset stands for a step of one's own.
_TRIALS = [(0, 0), (0, 0), (0, 1), (1, 0), (0, -1), (-1, 0), (0, 0), (0, 0)]


def match_cells(reference: Array, frames: Array) -> Array:
    """The (time, rows, columns, 2) vectors with which `compensate` draws frames from a reference.

    Both are grey, in [0, 1], and of whole cells: (height, width) and (time, height, width).
    """
    levels = [jnp.concatenate([reference[None], frames])]
    while min(levels[-1].shape[1:]) >= 2 * _LEAST_SIDE:
        levels.append(_halved(levels[-1]))
    vectors = jnp.zeros((len(frames), *np.floor_divide(levels[-1].shape[1:], CELL), 2))
    for level in reversed(levels):
        rows, columns = (side // CELL for side in level.shape[1:])
        vectors = 2 * vectors.repeat(2, 1).repeat(2, 2)[:, :rows, :columns]
        vectors = _refined(level[0], level[1:], vectors, rounds=1 if level is levels[0] else 2)
    return vectors


def _halved(pictures: Array) -> Array:
    margins = [(0, 0), *((1, 1 + -side % (2 * CELL)) for side in pictures.shape[1:])]
    x = fence(jnp.pad(pictures, margins, "edge"))
    x = fence(x[:, :-3:2] + 3 * x[:, 1:-2:2] + 3 * x[:, 2:-1:2] + x[:, 3::2])
    return fence((x[..., :-3:2] + 3 * x[..., 1:-2:2] + 3 * x[..., 2:-1:2] + x[..., 3::2]) / 64)


def _refined(reference: Array, frames: Array, vectors: Array, *, rounds: int) -> Array:
    def flat(pictures: Array) -> Array:
        return fence(lax.collapse(to_cells(pictures[..., None]), -2))

    def centred(cells: Array) -> Array:
        return cells - cells.mean(-1, keepdims=True)

    x, wanted = fence(jnp.pad(frames, [(0, 0), (1, 1), (1, 1)], "edge")), flat(frames)
    down = centred(flat(x[:, 2:, 1:-1] - x[:, :-2, 1:-1])) / 2
    right = centred(flat(x[:, 1:-1, 2:] - x[:, 1:-1, :-2])) / 2
    dd, dr, rr = (jnp.sum(a * b, -1) for a, b in ((down, down), (down, right), (right, right)))
    dd, rr = dd + _DAMPING, rr + _DAMPING

    def trial(best: tuple[Array, ...], offset: Array) -> tuple[tuple[Array, ...], None]:
        vectors, error, step = best
        around = jnp.pad(vectors, [(0, 0), (1, 1), (1, 1), (0, 0)], "edge")
        borrowed = lax.dynamic_slice(around, (0, 1 + offset[0], 1 + offset[1], 0), vectors.shape)
        tried = jnp.where(offset.any(), borrowed, vectors + step)
        drawn = compensate(reference[..., None], tried, cubic=False, edge=True)
        left = fence(wanted - lax.collapse(fence(drawn), -2))
        # Less its mean, which a change of light would move.
        missed = jnp.sum(left * left, -1) - jnp.sum(left, -1) ** 2 / CELL**2
        d, r = jnp.sum(left * down, -1), jnp.sum(left * right, -1)
        onward = jnp.stack([rr * d - dr * r, dd * r - dr * d], -1) / (dd * rr - dr * dr)[..., None]
        is_better = missed[..., None] < error * jnp.where(offset.any(), _NEIGHBOURS_FAVOUR, 1)
        found = tried, missed[..., None], onward.clip(-1, 1)
        return tuple(jnp.where(is_better, *pair) for pair in zip(found, best, strict=True)), None

    first: Any = vectors, jnp.full_like(vectors[..., :1], jnp.inf), jnp.zeros_like(vectors)
    return lax.scan(trial, first, jnp.array(_TRIALS * rounds))[0][0]
