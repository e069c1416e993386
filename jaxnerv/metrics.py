"""PSNR, SSIM and MS-SSIM: pure, differentiable, one value per frame.

Frames are (..., height, width, channel), either uint8 or float in [0, 1]. Inside, SSIM works on
planes, (..., channel, height, width).
"""

from functools import lru_cache

import chex
import jax.numpy as jnp
import numpy as np
from einops import reduce
from jax import Array, lax
from jax.typing import ArrayLike

__all__ = ["ms_ssim", "psnr", "ssim"]

WINDOW = 11
_SIGMA = 1.5
_C1, _C2 = 0.01**2, 0.03**2
_SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_TILE = 64
_LEAST_ERROR = 1e-10


def to_float(frames: ArrayLike) -> Array:
    """Frames as floats in [0, 1]."""
    frames = jnp.asarray(frames)
    if frames.dtype == jnp.uint8:
        return frames.astype(jnp.float32) / 255
    if not jnp.issubdtype(frames.dtype, jnp.floating):
        raise TypeError(f"Frames must be uint8, or floats in [0, 1], not {frames.dtype}.")
    return frames.astype(jnp.promote_types(frames.dtype, jnp.float32))


def to_uint8(frames: Array) -> Array:
    """The 8-bit frames that a user gets."""
    return jnp.round(jnp.clip(frames, 0, 1) * 255).astype(jnp.uint8)


def psnr(a: ArrayLike, b: ArrayLike) -> Array:
    """Peak signal-to-noise ratio in dB over all channels; equal frames score 100."""
    a, b = _pair(a, b)
    return -10 * jnp.log10(jnp.maximum(jnp.mean((a - b) ** 2, (-3, -2, -1)), _LEAST_ERROR))


def ssim(a: ArrayLike, b: ArrayLike) -> Array:
    """Structural similarity: an 11-tap Gaussian of σ 1.5, no padding, averaged over channels.

    Along a side of fewer than 11 pixels, the window is cut to that side and renormalised.
    """
    luminance, structure = _similarity(*(jnp.moveaxis(x, -1, -3) for x in _pair(a, b)))
    return jnp.mean(luminance * structure, (-3, -2, -1))


def ms_ssim(a: ArrayLike, b: ArrayLike) -> Array:
    """Five-scale SSIM, equal to pytorch-msssim's where that is defined: above 160 pixels a side.

    Smaller frames keep all five scales, with the window cut as in `ssim`.
    """
    a, b = (jnp.moveaxis(x, -1, -3) for x in _pair(a, b))
    product = jnp.ones(a.shape[:-2], a.dtype)
    for scale, weight in enumerate(_SCALE_WEIGHTS, 1):
        luminance, structure = _similarity(a, b)
        term = luminance * structure if scale == len(_SCALE_WEIGHTS) else structure
        mean = term.mean((-2, -1))
        # A power's slope is infinite at zero, so it never sees a mean that counts as zero.
        product *= jnp.where(mean <= 0, 0, jnp.maximum(mean, 1e-12) ** weight)
        a, b = _halve(a), _halve(b)
    return product.mean(-1)


def _pair(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    pair = to_float(a), to_float(b)
    chex.assert_equal_shape(pair)
    chex.assert_shape(pair[0], (..., None, None, None))
    return pair


def _similarity(a: Array, b: Array) -> tuple[Array, Array]:
    """SSIM's luminance and contrast-structure maps."""
    mean_a, mean_b = _blur(a), _blur(b)
    # In terms of a − b, so that nearly equal frames lose nothing to cancellation.
    gap = (mean_a - mean_b) ** 2
    power = mean_a**2 + mean_b**2
    variances = _blur(a * a + b * b) - power
    return 1 - gap / (power + _C1), 1 - (_blur((a - b) ** 2) - gap) / (variances + _C2)


def _blur(planes: Array) -> Array:
    return _blur_rows(_blur_rows(planes).swapaxes(-1, -2))  # transposed, which no mean minds


def _blur_rows(planes: Array) -> Array:
    """The Gaussian as a product with a banded matrix, far faster on CPU than a convolution."""
    length = planes.shape[-1]
    if length <= 3 * _TILE:
        return jnp.matmul(planes, _band(length), precision=lax.Precision.HIGHEST)
    # The matrix grows with the row, so long rows go in overlapping tiles.
    kept = length - WINDOW + 1
    tiles = -(-kept // _TILE)
    padding = [(0, 0)] * (planes.ndim - 1) + [(0, (tiles + 1) * _TILE - length)]
    blocks = jnp.pad(planes, padding).reshape(*planes.shape[:-1], tiles + 1, _TILE)
    overlapping = jnp.concatenate([blocks[..., :-1, :], blocks[..., 1:, : WINDOW - 1]], -1)
    return _blur_rows(overlapping).reshape(*planes.shape[:-1], -1)[..., :kept]


@lru_cache
def _band(length: int) -> np.ndarray:
    taps = min(WINDOW, length)
    window = np.exp(-0.5 * ((np.arange(taps) - (taps - 1) / 2) / _SIGMA) ** 2)
    columns = length - taps + 1
    band = sum(tap * np.eye(length, columns, -shift) for shift, tap in enumerate(window))
    return (band / window.sum()).astype(np.float32)


def _halve(planes: Array) -> Array:
    # An odd side gets a leading zero, as in pytorch-msssim, whose figures the papers report.
    padding = [(0, 0)] * (planes.ndim - 2) + [(side % 2, 0) for side in planes.shape[-2:]]
    return reduce(jnp.pad(planes, padding), "... (h 2) (w 2) -> ... h w", "mean")
