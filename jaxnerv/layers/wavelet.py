"""The CDF 9/7 wavelet (Cohen, Daubechies and Feauveau, 1992), nearly orthonormal.

A level keeps its four bands interleaved: the low band is at even rows and even columns. Laid out
so, analysis and synthesis are both one symmetric filter whose taps alternate. Integers stay
integers, and give the same result on every device.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence

_BITS = 12
# By distance from the centre, for even and for odd places. They keep flat areas flat exactly.
_ANALYSIS = np.array([(3493, 3230), (1546, -1712), (-453, -167), (-98, 264), (155, 0)], np.int32)
_SYNTHESIS = np.array([(3230, 3492), (-1546, 1712), (-167, -453), (98, -264), (0, 155)], np.int32)
_REACH = len(_ANALYSIS) - 1


def level_shapes(shape: Sequence[int], count: int) -> list[tuple[int, int]]:
    """The (height, width) of each level, finest first. They are rounded up to even."""
    shapes, (height, width) = [], shape
    for _ in range(count):
        height, width = -(-height // 2), -(-width // 2)
        shapes.append((2 * height, 2 * width))
    return shapes


def analyse(planes: Array, count: int) -> tuple[list[Array], Array]:
    """The levels of (..., height, width) planes without their low bands, and the last of those."""
    levels = []
    for shape in level_shapes(planes.shape[-2:], count):
        margins = [(0, a - b) for a, b in zip(shape, planes.shape[-2:], strict=True)]
        level = _filter(jnp.pad(planes, [(0, 0)] * (planes.ndim - 2) + margins, "edge"), _ANALYSIS)
        levels.append(jnp.where(_is_low(shape), 0, level))
        planes = level[..., ::2, ::2]
    return levels, planes


def synthesise(levels: Sequence[Array], low: Array) -> Array:
    """The inverse of `analyse`, for planes with even sides."""
    for level in reversed(levels):
        height, width = level.shape[-2:]
        spread = fence(low[..., : height // 2, : width // 2].repeat(2, -1)).repeat(2, -2)
        low = _filter(jnp.where(_is_low((height, width)), spread, level), _SYNTHESIS)
    return low


def _is_low(shape: tuple[int, int]) -> Array:
    return (lax.broadcasted_iota(int, shape, 0) | lax.broadcasted_iota(int, shape, 1)) & 1 == 0


def _filter(planes: Array, taps: np.ndarray) -> Array:
    height, width = planes.shape[-2:]
    planes = _mirrored(fence(planes), planes.ndim - 2)
    planes = _along(planes, np.tile(taps, height // 2)[..., None], planes.ndim - 2)
    return _along(_mirrored(planes, planes.ndim - 1), np.tile(taps, width // 2), planes.ndim - 1)


def _mirrored(planes: Array, axis: int) -> Array:
    places = np.pad(np.arange(planes.shape[axis]), _REACH, "reflect")
    before, after = (planes.take(x, axis, mode="clip") for x in (places[:_REACH], places[-_REACH:]))
    return fence(jnp.concatenate([before, planes, after], axis))


def _along(planes: Array, taps: np.ndarray, axis: int) -> Array:
    length = taps.shape[1]
    shifted = [lax.slice_in_dim(planes, x, x + length, axis=axis) for x in range(2 * _REACH + 1)]
    total = taps[0] * shifted[_REACH]
    for distance in range(1, _REACH + 1):
        total += taps[distance] * (shifted[_REACH - distance] + shifted[_REACH + distance])
    if jnp.issubdtype(planes.dtype, jnp.integer):
        return fence((total + (1 << _BITS - 1)) >> _BITS)
    return fence(total / (1 << _BITS))
