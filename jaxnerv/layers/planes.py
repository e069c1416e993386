"""Operations on planes, (channel, height, width), whose long rows suit a CPU's vector units."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def enlarge(planes: Array, factor: int, rows: range, columns: range) -> Array:
    """Those rows and columns of the bilinear enlargement, with centres aligned and edges held."""

    def blends(wanted: range, cells: int) -> Array:
        places = np.clip((np.array(wanted) + 0.5) / factor - 0.5, 0, cells - 1).astype(np.float32)
        return jnp.maximum(1 - jnp.abs(places[:, None] - jnp.arange(cells)), 0)

    wide = planes @ blends(columns, planes.shape[2]).T
    return jnp.einsum("yh,chx->cyx", blends(rows, planes.shape[1]), wide)


def convolve_wrapped(flat: Array, kernel: Array, width: int) -> Array:
    """A 3×3 convolution of (channel, cell) on a map so wide, by a (9·channel, output) kernel.

    Cells are numbered row by row and the numbers wrap around, so each shift is one slice. Columns
    are shifted before the product and rows after it, which keeps both of its sides small.
    """
    channels, cells = flat.shape
    ring = jnp.pad(flat, [(0, 0), (width + 1, width + 1)], mode="wrap")
    across = jnp.concatenate([ring[:, at : at + cells + 2 * width] for at in range(3)])
    rows = jnp.split(kernel.reshape(3, 3 * channels, -1).mT.reshape(-1, 3 * channels) @ across, 3)
    above, level, below = (row[:, at * width :][:, :cells] for at, row in enumerate(rows))
    return above + level + below


def sample_wrapped(planes: Array, y: Array, x: Array) -> Array:
    """`planes[:, y, x]` at fractional places, on planes that repeat in both directions."""
    channels, height, width = planes.shape
    stride = width + 1
    ring = jnp.pad(planes, [(0, 0), (0, 1), (0, 1)], mode="wrap").reshape(channels, -1)
    # Flat arrays, a channel at a time: XLA's gathers are four times slower in any other form.
    (top, down), (left, right) = _split(y.ravel(), height), _split(x.ravel(), width)
    corner = top * stride + left

    def sample(plane: Array) -> Array:
        def at(offset: int) -> Array:
            wanted = plane.at[corner + offset]
            return wanted.get(mode="promise_in_bounds", wrap_negative_indices=False)

        def row(offset: int) -> Array:
            return (1 - right) * at(offset) + right * at(offset + 1)

        return (1 - down) * row(0) + down * row(stride)

    return lax.map(sample, ring).reshape(channels, *y.shape)


def _split(places: Array, period: int) -> tuple[Array, Array]:
    """The index before each place, and the way from there to the next."""
    whole = jnp.floor(lax.stop_gradient(places))
    index = (whole - period * jnp.floor((whole + 0.5) / period)).astype(jnp.int32)
    return jnp.clip(index, 0, period - 1), places - whole  # in bounds even for NaN
