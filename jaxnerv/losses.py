"""Reconstruction losses, one value per frame."""

import dataclasses
from collections.abc import Sequence

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnerv import metrics
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.sampling import average_pool
from jaxnerv.models.contract import Head

__all__ = ["L1_SSIM", "LOG_MSE", "MSE", "Loss"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Loss:
    """A weighted sum of error terms, which spans NeRV's table 10.

    Called with predicted and true frames of (..., height, width, 3), it gives a value for each
    frame. The first are floats in [0, 1], and the second may also be uint8.

    Examples:
        >>> grey, black = jnp.full((2, 8, 8, 3), 0.5), jnp.zeros((2, 8, 8, 3))
        >>> losses.Loss(l1=1, l2=2)(grey, black).tolist()
        [1.0, 1.0]
    """

    l1: float = 0.0
    """Weight of the mean absolute error."""
    l2: float = 0.0
    """Weight of the mean squared error."""
    ssim: float = 0.0
    """Weight of 1 − SSIM. Frames under 11 pixels a side put it on L1 instead."""
    log_l2: float = 0.0
    """Weight of ln(MSE), which optimises PSNR itself."""

    def __call__(self, predicted: Array, target: Array) -> Array:
        chex.assert_equal_shape([predicted, target])
        target = metrics.to_float(target)
        # Whole rows, since loops over three channels are not vectorised.
        error = fence(lax.collapse(predicted, -2) - fence(lax.collapse(target, -2)))
        pixels = (-2, -1)
        fits_window = min(target.shape[-3:-1]) >= metrics.WINDOW
        l1 = self.l1 if fits_window else self.l1 + self.ssim
        total = jnp.zeros(target.shape[:-3], error.dtype)
        if l1:
            total += l1 * jnp.abs(error).mean(pixels)
        if self.l2:
            total += self.l2 * jnp.square(error).mean(pixels)
        if self.log_l2:  # the floor is far below the error of rounding to 8 bits
            total += self.log_l2 * jnp.log(jnp.square(error).mean(pixels) + 1e-7)
        if self.ssim and fits_window:
            total += self.ssim * (1 - metrics.ssim(predicted, target))
        return total

    def over_heads(
        self, heads: Sequence[Head], target: ArrayLike, *, visible: ArrayLike | None = None
    ) -> Array:
        """MetaNeRV's equation 4: the weighted sum over heads, each against the pooled target.

        Pixels that are not `visible`, (time, height, width), count as right, whatever they hold.
        """
        target = metrics.to_float(target)

        def term(head: Head) -> Array:
            predicted, truth = head.frames, average_pool(target, head.scale)
            if visible is not None:
                hidden = average_pool(jnp.where(visible, 0.0, 1.0)[..., None], head.scale) > 0
                predicted, truth = jnp.where(hidden, 0.5, predicted), jnp.where(hidden, 0.5, truth)
            return head.weight * self(predicted, truth)

        return sum(map(term, heads[1:]), term(heads[0]))


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultiScaleLoss(Loss):
    """With a term for MS-SSIM. It is a class apart, since stored starts list `Loss`'s fields."""

    ms_ssim: float
    """Weight of 1 − MS-SSIM."""
    window: int = metrics.WINDOW

    def __call__(self, predicted: Array, target: Array) -> Array:
        similarity = metrics.ms_ssim(predicted, target, window=self.window)
        return super().__call__(predicted, target) + self.ms_ssim * (1 - similarity)


L1_SSIM = Loss(l1=0.7, ssim=0.3)
"""NeRV's equation 2: 0.7 · L1 + 0.3 · (1 − SSIM).

Examples:
    >>> frames = jnp.ones((2, 16, 16, 3))
    >>> losses.L1_SSIM(frames, frames).tolist()
    [0.0, 0.0]
"""
MSE = Loss(l2=1.0)
"""The mean squared error, on which HNeRV and DNeRV train.

Examples:
    >>> losses.MSE(jnp.full((1, 8, 8, 3), 0.5), jnp.zeros((1, 8, 8, 3))).tolist()
    [0.25]
"""
LOG_MSE = Loss(log_l2=1.0)
"""The logarithm of the mean squared error, which `encode` gives the papers' models.

Examples:
    >>> loss_fn = learn.clip_loss(models.PRESETS["nerv-s"], loss=losses.LOG_MSE)
"""
