"""What the network is given for one frame, whatever the task."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.overlapped import draw_overlapped

NOTES = 5


class Evidence(NamedTuple):
    """Its planes are those of the codec. Under a leading axis, it is a batch."""

    views: Any
    """A list of int16 (3, 4, height / 2, width / 2), by `to_phases`: guesses at the frame, each
    drawn from one neighbour. The first is the base, which the network corrects."""
    notes: Any
    """(count, NOTES, height / 4, width / 4): what the task knows about each view. The first is 1
    if the view exists, and 0 if it only fills a place."""
    facts: Any
    """A vector that describes the whole frame."""
    scale: Any
    """About how large the base's errors are, in the planes' units."""


def to_phases(planes: Array) -> Array:
    """(..., height, width) as (..., 4, height / 2, width / 2): the four pixels of each 2×2."""
    return jnp.stack([planes[..., y::2, x::2] for y in (0, 1) for x in (0, 1)], -3)


def from_phases(phases: Array) -> Array:
    """The inverse, for squares of any side."""
    count, squared, height, width = phases.shape
    side = math.isqrt(squared)
    rows = fence(jnp.moveaxis(phases.reshape(count, side, side, height, width), 2, -1))
    rows = fence(rows.reshape(count, side, height, -1))
    return fence(rows.swapaxes(1, 2)).reshape(count, side * height, -1)


unmoved = jax.jit(to_phases)


@quick_jit
def moved(planes: Array, vectors: Array) -> Array:
    """A view whose cells are taken from so many subpixels further down and right."""
    shares = jnp.ones((2, *vectors.shape[:2]), jnp.int32)
    return to_phases(fence(draw_overlapped(planes, vectors, shares)[:3]))


def notes_of(rows: Sequence[Sequence[Any]], cells: Sequence[int]) -> np.ndarray:
    """From each view's first few notes: numbers, or maps of cells or of quarters of cells."""
    notes = np.zeros((len(rows), NOTES, 2 * cells[0], 2 * cells[1]), np.float32)
    for view, row in zip(notes, rows, strict=True):
        for note, value in zip(view, row, strict=False):
            note[:] = value.repeat(2, 0).repeat(2, 1) if np.shape(value) == cells else value
    return notes


@jax.jit
def enlarged(view: Array) -> Array:
    """(3, 16, height / 2, width / 2): twice as wide and high, by Lanczos's filter."""
    height, width = view.shape[2:]
    x = fence(jnp.pad(view.astype(jnp.float32), [(0, 0), (0, 0), (2, 2), (2, 2)], "edge"))

    def filtered(phases: Sequence[Array], axis: int, length: int) -> list[Array]:
        found = []
        for place in (np.arange(4) + 0.5) / 2 - 0.5:
            sources = np.arange(np.floor(place) - 2, np.floor(place) + 4).astype(int)
            taps = np.sinc(sources - place) * np.sinc((sources - place) / 3)
            terms = [
                float(tap)
                * lax.slice_in_dim(phases[k % 2], 2 + k // 2, 2 + k // 2 + length, 1, axis)
                for k, tap in zip(sources, taps / taps.sum(), strict=True)
            ]
            found.append(sum(terms[1:], terms[0]))
        return found

    rows = fence(jnp.stack(filtered([x[:, :2], x[:, 2:]], 2, height), 1))
    return lax.collapse(
        fence(jnp.stack(filtered([rows[:, :, 0], rows[:, :, 1]], 3, width), 2)), 1, 3
    )
