"""How well cells of a frame match places in its references. Every motion search is built on it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL, to_cells
from jaxnerv.layers.overlapped import SUBPIXELS, TAPS

KNEE = 20.0
"""In bits. A cell's error costs what it is worth up to about here, and beyond that it is coded."""
SHARES = np.array([0, 2, 4])
_MARGIN = CELL
_MEAN_SHARE = 0.9 / CELL**2  # an error's mean is cheap to code, so most of it is forgiven


class Cells(NamedTuple):
    """A frame's brightness, cut up."""

    values: tuple[Array, ...]
    """Each (count, 64): itself, and twice its slopes down and right."""
    curvature: Array
    """(count, 3): the sums of down², down × right and right², for slopes per pixel."""
    contrast: Array
    """(count,): the squared error of a cell's own mean."""


@quick_jit
def cells_of(picture: Array) -> Cells:
    x = fence(jnp.pad(picture, 1, "edge"))
    planes = fence(jnp.stack([picture, x[2:, 1:-1] - x[:-2, 1:-1], x[1:-1, 2:] - x[1:-1, :-2]]))
    values = fence(to_cells(planes[..., None])).reshape(3, -1, CELL**2)
    down, right = values[1:].astype(jnp.float32) / 2
    curvature = jnp.stack([_dot(down, down), _dot(down, right), _dot(right, right)], 1)
    return Cells(tuple(values), curvature, CELL**2 * values[0].astype(jnp.float32).var(-1))


@functools.partial(quick_jit, static_argnames="count")
def shifted_copies(picture: Array, count: int) -> Array:
    """(count, count, height, width) with margins: the picture at each fraction of a pixel."""
    taps = jnp.asarray(TAPS[:: SUBPIXELS // count], jnp.float32) / 256
    x = fence(jnp.pad(picture, [(_MARGIN + 3, _MARGIN + 4)] * 2, "edge").astype(jnp.float32))
    height, width = np.add(picture.shape, 2 * _MARGIN)
    terms = [taps[:, k, None, None] * x[:, k : k + width] for k in range(8)]
    x = fence(sum(terms[1:], terms[0]))
    terms = [taps[:, k, None, None, None] * x[:, k : k + height] for k in range(8)]
    return jnp.rint(sum(terms[1:], terms[0])).astype(jnp.int16)


def compare(
    cells: Cells,
    references: Sequence[Array],
    which: np.ndarray,
    places: np.ndarray,
    *,
    slopes: bool = False,
) -> np.ndarray:
    """Sums over each cell's error e, and over the difference d from one reference to the other.

    Args:
      references: One or two of `shifted_copies`.
      which: The indices of the cells.
      places: For each, the top left corner in each reference, in subpixels. With two references,
        the second's share follows, in quarters.

    Returns:
      A row for e·e. With `slopes`, then for e·down and e·right; and with two references also for
      d·down, d·right, d·e and d·d.
    """
    at_once = 1024 if jax.default_backend() == "cpu" else 32768  # a cache's worth, or a GPU's
    jobs = np.zeros((max(-(-len(which) // at_once), 1) * at_once, 1 + places.shape[1]), np.int32)
    jobs[: len(which), 0], jobs[: len(which), 1:] = which, places
    parts = jobs.reshape(-1, at_once, jobs.shape[1])
    sums = [_compare(cells.values, tuple(references), x, slopes) for x in parts]
    return np.concatenate([np.asarray(x) for x in sums], 1)[:, : len(which)]


@functools.partial(quick_jit, static_argnames="slopes")
def _compare(
    values: Sequence[Array], references: Sequence[Array], jobs: Array, slopes: bool
) -> Array:
    own, down, right = (fence(x.take(jobs[:, 0], 0, mode="clip")) for x in values)
    errors = []
    for index, copies in enumerate(references):
        bits = len(copies).bit_length() - 1
        places = jobs[:, 1 + 2 * index : 3 + 2 * index] + SUBPIXELS * _MARGIN
        nearest = (places + (8 >> bits)) >> 4 - bits
        starts = fence(jnp.concatenate([nearest & len(copies) - 1, nearest >> bits], 1))
        numbers = lax.GatherDimensionNumbers((1, 2), (0, 1), (0, 1, 2, 3))
        drawn = fence(lax.gather(copies, starts, numbers, (1, 1, CELL, CELL), mode="clip"))
        # The rest of the way is too short for more than a slope to matter.
        rest = fence(places - (nearest << 4 - bits))
        beyond = (_column(rest[:, 0]) * down + _column(rest[:, 1]) * right) >> 5
        errors.append(own - fence(lax.collapse(drawn, 1)) - beyond)
    difference = errors[0] - errors[-1]
    error = errors[0] - (_column(jobs[:, 5]) * difference >> 2) if len(errors) == 2 else errors[0]
    e, d, y, x = (fence(z.astype(jnp.float32)) for z in (error, difference, down, right))
    sums = [_dot(e, e), _dot(e, y) / 2, _dot(e, x) / 2]
    sums += [_dot(d, y) / 2, _dot(d, x) / 2, _dot(d, e), _dot(d, d)] * (len(errors) == 2)
    return jnp.stack(sums if slopes else sums[:1])


def _column(values: Array) -> Array:
    return lax.broadcast_in_dim(fence(values), (len(values), CELL**2), (0,))


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, -1) - _MEAN_SHARE * a.sum(-1) * b.sum(-1)


def errors_by_share(sums: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """From `compare`'s sums at these shares, the errors at each of SHARES."""
    changes = np.stack([(x - shares) / 4 for x in SHARES]).astype(np.float32)
    return sums[0] - 2 * changes * sums[5] + changes**2 * sums[6]


def cell_bits(errors: np.ndarray, worth: np.ndarray | float) -> np.ndarray:
    """About the rate and distortion, in bits, of coding a cell with this squared error."""
    return KNEE * np.log1p(np.maximum(errors, 0) * worth / KNEE)


def corners_of(shape: tuple[int, ...]) -> np.ndarray:
    """(rows, columns, 2): each cell's top left, in subpixels."""
    return CELL * SUBPIXELS * np.moveaxis(np.indices(shape[:2], np.int32), 0, -1)


def solve(curvature: np.ndarray, slope: np.ndarray, damping: float) -> np.ndarray:
    """The Gauss–Newton step, for (..., 3) curvatures and (..., 2) slopes."""
    dd, dr, rr = curvature[..., 0] + damping, curvature[..., 1], curvature[..., 2] + damping
    down, right = slope[..., 0], slope[..., 1]
    step = np.stack([rr * down - dr * right, dd * right - dr * down], -1)
    return step / np.maximum(dd * rr - dr * dr, damping**2)[..., None]


def quadratic(curvature: np.ndarray, move: np.ndarray) -> np.ndarray:
    down, right = move[..., 0], move[..., 1]
    dd, dr, rr = (curvature[..., x] for x in range(3))
    return dd * down * down + 2 * dr * down * right + rr * right * right
