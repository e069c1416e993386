"""Fits the motion between two frames as a grid of vectors, and draws the frame in between."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import optax
from einops import rearrange
from jax import Array, lax

from jaxnerv import metrics
from jaxnerv.layers.sampling import warp

_CELL = 4
_SMOOTHNESS = 0.02
_RATE = 0.25  # pixels of the level per step
_LEAST_SIDE, _MOST_SIDE = 8, 512  # of the levels: the shorter side, and the longer


def in_between(before: Array, after: Array, share: Array, *, steps: Array) -> Array:
    """The (height, width, 3) frame that lies that share of the way from one to the other.

    Each of its pixels is taken to move in a straight line, with the same colour at both ends. The
    lines are fitted from coarse to fine, for `steps` at each level, with a vector per 4×4 pixels.
    """
    pair = rearrange([metrics.to_float(before), metrics.to_float(after)], "n h w c -> n c h w")
    levels = [pair]
    while min(levels[-1].shape[2:]) >= 2 * _LEAST_SIDE or max(levels[-1].shape[2:]) > _MOST_SIDE:
        levels.append(_resized(levels[-1], [-(-side // 2) for side in levels[-1].shape[2:]]))
    grid = jnp.zeros((2, 1, 1), jnp.float32)  # down and right, in heights and widths of the frame
    for level in reversed(levels):
        if max(level.shape[2:]) <= _MOST_SIDE:
            grid = _resized(grid, [-(-side // _CELL) for side in level.shape[2:]])
            grid = _refined(grid, level, share, steps)
    first, second = _aligned(pair, grid * _sides(pair), share)
    return rearrange((1 - share) * first + share * second, "c h w -> h w c")


def _refined(grid: Array, pair: Array, share: Array, steps: Array) -> Array:
    def loss(pixels: Array) -> Array:
        first, second = _aligned(pair, pixels, share)
        bends = [jnp.diff(pixels, axis=axis) for axis in (1, 2) if pixels.shape[axis] > 1]
        roughness = sum(_soft_size(bend, 0.1) for bend in bends)
        return _soft_size(first - second, 0.01) + _SMOOTHNESS * roughness

    def step(index: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        direction, moments = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] - _RATE * (1 - index / steps) * direction, moments

    adam, start = optax.scale_by_adam(b1=0.7, b2=0.95), grid * _sides(pair)
    return lax.fori_loop(0, steps, step, (start, adam.init(start)))[0] / _sides(pair)


def _aligned(pair: Array, grid: Array, share: Array) -> tuple[Array, Array]:
    """Both frames, moved to where their pixels are at `share`. The grid is in pixels."""
    down, right = _resized(grid, pair.shape[2:])
    rest = 1 - share
    return warp(pair[0], -share * down, -share * right), warp(pair[1], rest * down, rest * right)


def _resized(planes: Array, sides: Sequence[int]) -> Array:
    return jax.image.resize(planes, (*planes.shape[:-2], *sides), "linear")


def _sides(planes: Array) -> Array:
    return jnp.array(planes.shape[-2:], jnp.float32)[:, None, None]


def _soft_size(x: Array, knee: float) -> Array:
    """The mean of |x|, rounded off near zero."""
    return jnp.sqrt(x * x + knee**2).mean()
