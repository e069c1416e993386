"""Motion by blocks, as video codecs have it: one vector for each cell of 8×8 pixels.

A cell is laid out as (8, 8 × channels), so that the loops over it are long enough to vectorise.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.cpu.taps import filter_cells

CELL = 8
_SHARPNESS = -0.7  # Keys's a, for cubic interpolation


def to_cells(pictures: Array) -> Array:
    """(..., height, width, channels) as (..., rows, columns, 8, 8 × channels)."""
    return rearrange(lax.collapse(pictures, -2), "... (h y) (w x) -> ... h w y x", y=CELL,
                     x=CELL * pictures.shape[-1])  # fmt: skip


def from_cells(cells: Array) -> Array:
    """The inverse of `to_cells`."""
    rows = rearrange(cells, "... h w y x -> ... (h y) (w x)")
    return rows.reshape(*rows.shape[:-1], CELL * cells.shape[-3], cells.shape[-1] // CELL)


def compensate(picture: Array, vectors: Array, *, cubic: bool = True, edge: bool = False) -> Array:
    """Cells that are each taken from so many pixels further down and right in the picture.

    Args:
      picture: (height, width, channels).
      vectors: (..., rows, columns, 2). They may be fractional.
      cubic: whether to interpolate over four pixels, rather than two.
      edge: whether the picture's edge goes on beyond it, rather than zeros.
    """
    channels, count = picture.shape[-1], 4 if cubic else 2
    side, whole = CELL + count - 1, jnp.floor(vectors)
    margins = (side, side), (side, side), (0, 0)
    padded = fence(lax.collapse(jnp.pad(picture, margins, "edge" if edge else "constant"), 1))
    origins = CELL * np.moveaxis(np.indices(vectors.shape[-3:-1]), 0, -1) + side + 1 - count // 2
    corners = jnp.clip(origins + whole.astype(jnp.int32), 0, np.add(picture.shape[:2], side))
    axis = vectors.ndim - 1
    windows: Any = lax.gather(
        padded,
        corners * np.array([1, channels]),
        lax.GatherDimensionNumbers((axis, axis + 1), (), (0, 1)),
        (side, side * channels),
        mode="promise_in_bounds",
    )
    taps = fence(_taps(vectors - whole, cubic))
    windows = filter_cells(windows, taps[..., 0, :], axis=-2, step=1)
    return filter_cells(windows, taps[..., 1, :], axis=-1, step=channels)


def _taps(share: Array, cubic: bool) -> Array:
    rest, a = 1 - share, _SHARPNESS
    if not cubic:
        return jnp.stack([rest, share], -1)
    inner = [1 + x * x * ((a + 2) * x - a - 3) for x in (share, rest)]
    return jnp.stack([a * share * rest * rest, *inner, a * rest * share * share], -1)
