"""PSNR, SSIM and MS-SSIM: pure, differentiable, one value per frame.

Frames are (..., height, width, channel), either uint8 or float in [0, 1].
"""

from functools import lru_cache, partial

import chex
import jax.numpy as jnp
import numpy as np
from einops import reduce
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnerv.layers.cpu.blur import Taps, blur
from jaxnerv.layers.cpu.fusion import fence

__all__ = ["ms_ssim", "psnr", "ssim"]

WINDOW = 11
_SIGMA = 1.5
_C1, _C2 = 0.01**2, 0.03**2
_SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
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
    """The peak signal-to-noise ratio of each frame, over all channels.

    Args:
        a: Frames of (..., height, width, channel), as uint8 or as floats in [0, 1].
        b: Others of the same shape.

    Returns:
        Decibels, of the shape (...). Equal frames score 100.

    Examples:
        >>> metrics.psnr(np.zeros((2, 8, 8, 3)), np.full((2, 8, 8, 3), 0.1)).round().tolist()
        [20.0, 20.0]
    """
    a, b = _pair(a, b)
    return -10 * jnp.log10(jnp.maximum(jnp.mean((a - b) ** 2, (-3, -2, -1)), _LEAST_ERROR))


def ssim(a: ArrayLike, b: ArrayLike) -> Array:
    """The structural similarity of each frame (Wang et al., 2004), averaged over its channels.

    The window is an 11-tap Gaussian of σ 1.5, with no padding. Along a side of fewer than 11
    pixels, it is cut to that side and renormalised.

    Args:
        a: Frames of (..., height, width, channel), as uint8 or as floats in [0, 1].
        b: Others of the same shape.

    Returns:
        Values up to 1, of the shape (...).

    Examples:
        >>> frames = jnp.ones((2, 16, 16, 3))
        >>> metrics.ssim(frames, frames).tolist()
        [1.0, 1.0]
    """
    a, b = _pair(a, b)
    luminance, structure = _similarity(lax.collapse(a, -2), lax.collapse(b, -2), a.shape[-1])
    return jnp.mean(fence(luminance * structure, backward=False), (-2, -1))


def ms_ssim(a: ArrayLike, b: ArrayLike, *, window: int = WINDOW) -> Array:
    """The SSIM of each frame over five scales (Wang et al., 2003).

    It equals pytorch-msssim's where that is defined, which is above 160 pixels a side. Smaller
    frames keep all five scales, with the window cut as in `ssim`.

    Args:
        a: Frames of (..., height, width, channel), as uint8 or as floats in [0, 1].
        b: Others of the same shape.
        window: The Gaussian's taps.

    Returns:
        Values from 0 to 1, of the shape (...).

    Examples:
        >>> frames = jnp.ones((2, 16, 16, 3))
        >>> jax.jit(metrics.ms_ssim)(frames, frames).tolist()
        [1.0, 1.0]
    """
    a, b = (jnp.moveaxis(x, -1, -3) for x in _pair(a, b))
    product = jnp.ones(a.shape[:-2], a.dtype)
    for scale, weight in enumerate(_SCALE_WEIGHTS, 1):
        luminance, structure = _similarity(a, b, window=window)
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


def _similarity(a: Array, b: Array, channels: int = 1, window: int = WINDOW) -> tuple[Array, Array]:
    """SSIM's luminance and contrast-structure maps, of (..., height, width × channels)."""
    down, across = (_gaussian(min(x, window)) for x in (a.shape[-2], a.shape[-1] // channels))
    local_mean = partial(blur, down=down, across=across, channels=channels)
    a, b = fence(a), fence(b)
    mean_a, mean_b = local_mean(a), local_mean(b)
    # In terms of a − b, so that nearly equal frames lose nothing to cancellation.
    gap = (mean_a - mean_b) ** 2
    power = mean_a**2 + mean_b**2
    variances = local_mean(a * a + b * b) - power
    return 1 - gap / (power + _C1), 1 - (local_mean((a - b) ** 2) - gap) / (variances + _C2)


@lru_cache
def _gaussian(taps: int) -> Taps:
    window = np.exp(-0.5 * ((np.arange(taps) - (taps - 1) / 2) / _SIGMA) ** 2)
    return tuple((window / window.sum()).tolist())


def _halve(planes: Array) -> Array:
    # An odd side gets a leading zero, as in pytorch-msssim, whose figures the papers report.
    padding = [(0, 0)] * (planes.ndim - 2) + [(side % 2, 0) for side in planes.shape[-2:]]
    return reduce(jnp.pad(planes, padding), "... (h 2) (w 2) -> ... h w", "mean")
