"""Overlapped block motion (Orchard and Sullivan, 1994), in integers.

Each cell of 8×8 pixels draws a patch of 16×16 around itself, and the patches fade into each other.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL

SUBPIXELS = 16
"""Vectors count in so many parts of a pixel."""
_HALF_OF_TAPS = [
    (0, 0, 0, 256, 0, 0, 0, 0),
    (-1, 5, -13, 253, 17, -7, 3, -1),
    (-2, 9, -24, 247, 35, -14, 7, -2),
    (-3, 12, -32, 238, 55, -21, 10, -3),
    (-4, 15, -39, 227, 76, -28, 13, -4),
    (-5, 18, -44, 213, 97, -34, 16, -5),
    (-6, 19, -46, 197, 119, -39, 18, -6),
    (-6, 20, -47, 179, 140, -43, 19, -6),
    (-6, 20, -46, 160, 160, -46, 20, -6),
]
TAPS = np.array(_HALF_OF_TAPS + [x[::-1] for x in _HALF_OF_TAPS[7:0:-1]], np.int32)
"""For each subpixel, from three pixels before to four after: a least-squares fit to a shift."""
FADE = np.array([1, 3, 7, 13, 19, 25, 29, 31, 31, 29, 25, 19, 13, 7, 3, 1], np.int32)

_PATCH = 2 * CELL
_WINDOW = _PATCH + TAPS.shape[1]


def draw_overlapped(planes: Array, vectors: Array, shares: Array) -> Array:
    """Planes whose cells are each taken from further down and right. Edges go on for ever.

    Args:
      planes: int16, (count, height, width), in whole cells and within ±4095.
      vectors: int32, (rows, columns, 2), in subpixels.
      shares: int32, (2, rows, columns), from -4 to 4. Each cell's patch is multiplied by its first.

    Returns:
      int16, (count + 1, height, width). The last is the first plane again, by the second shares.
    """
    count, height, width = planes.shape
    padded = fence(jnp.pad(planes, [(0, 0), (_WINDOW, _WINDOW), (_WINDOW, _WINDOW)], "edge"))
    vectors = jnp.pad(vectors, [(1, 1), (1, 1), (0, 0)], "edge")
    shares = jnp.moveaxis(jnp.pad(shares, [(0, 0), (1, 1), (1, 1)], "edge"), 1, 0)
    origins = CELL * (np.moveaxis(np.indices(vectors.shape[:2], np.int32), 0, -1) - 1) - 7
    corners = jnp.clip(origins + (vectors >> 4) + _WINDOW, 0, np.array([height, width]) + _WINDOW)

    def overlapped(patches: Array, shares: Array) -> Array:
        left, right = patches[:, :-1, CELL:], patches[:, 1:, :-CELL]
        return fence(left * shares[:-1, None] + right * shares[1:, None])

    # A row of cells at a time stays in the processor's cache.
    def row_of_cells(above: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        corners, taps, shares = row
        patches = _faded_patches(padded, corners, taps)
        pairs = jnp.concatenate(
            [overlapped(patches, shares[0]), overlapped(patches[:1], shares[1])]
        )
        lines = _PATCH * jnp.arange(_PATCH, dtype=jnp.int32)[:, None]
        strip = _gather(fence(pairs), lines, (2,), (*pairs.shape[:2], CELL))
        finished = (above + strip[:, :CELL] + 512) >> 10
        return strip[:, CELL:], finished[..., CELL // 2 : -CELL // 2].astype(jnp.int16)

    first = jnp.zeros((count + 1, CELL, width + CELL), jnp.int32)
    _, strips = lax.scan(row_of_cells, first, (corners, jnp.asarray(TAPS)[vectors & 15], shares))
    return lax.collapse(jnp.moveaxis(fence(strips)[1:], 0, 1), 1, 3)[:, CELL // 2 : -CELL // 2]


def _faded_patches(padded: Array, corners: Array, taps: Array) -> Array:
    """(count, cells, 256). Windows are held as flat runs, which vectorise."""
    flat = _gather(padded, corners, (1, 2), (len(padded), _WINDOW, _WINDOW))
    shifts, length = range(TAPS.shape[1]), _PATCH * _WINDOW
    terms = [taps[:, 0, k, None] * flat[..., k * _WINDOW :][..., :length] for k in shifts]
    rows = fence(fence(sum(terms[1:], terms[0])).reshape(*flat.shape[:2], _PATCH, _WINDOW))
    terms = [taps[:, 1, k, None, None] * rows[..., k : k + _PATCH] for k in shifts]
    patches = jnp.clip((sum(terms[1:], terms[0]) + (1 << 15)) >> 16, -4095, 4095)
    return fence(lax.collapse(fence(patches * np.outer(FADE, FADE)), 2))


def _gather(array: Array, starts: Array, axes: tuple[int, ...], sizes: tuple[int, ...]) -> Array:
    """(sizes[0], starts, sizes[1] × sizes[2])."""
    numbers = lax.GatherDimensionNumbers((0, 2, 3), (), axes)
    slices = lax.gather(array, starts, numbers, sizes, mode="promise_in_bounds")
    return fence(lax.collapse(fence(slices), 2))
