"""The small shared network that cleans each decoded frame, before others are drawn from it.

It works at half and at a quarter of the frame's side. It is trained in floating point and run in
integers, on values that are counted in quantisation steps, so one network serves every quality.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.methods.predictive.planes import block_sums
from jaxnerv.methods.predictive.steps import FINENESS, spread, step_size

SCALE, WEIGHT_SCALE, MOST = 128, 256, 2047
"""The integers that stand for an activation and a weight of 1, and the largest activation."""
_SURROUND = 9  # cells of 2×2 pixels, whose mean is taken out of the picture

Layer = Callable[[str, Array], Array]


def features(
    planes: Array, remainder: Array, disagreement: Array, zones: Array, references: Array
) -> Array:
    """(height / 2, width / 2, 32) integers, from int32 planes."""
    means = block_sums(planes, 2)
    for axis in (1, 2):
        length, margins = means.shape[axis], [(0, 0)] * 3
        margins[axis] = (_SURROUND // 2,) * 2
        padded = fence(jnp.pad(means, margins, "edge"))
        shifted = [lax.slice_in_dim(padded, x, x + length, axis=axis) for x in range(_SURROUND)]
        means = fence(sum(shifted[1:], shifted[0]))
    means = (means * 202) >> 16
    steps = fence(spread(zones, means.shape[1:], 2))
    gains = fence(spread((SCALE // 2 * FINENESS << 10) // step_size(zones), means.shape[1:], 2))
    parts = [planes, remainder * (references > 0), disagreement[None]]
    parts = [fence(rearrange(x, "c (h y) (w x) -> c (y x) h w", y=2, x=2)) for x in parts]
    parts[0] -= means[:, None]
    values = [jnp.clip((lax.collapse(x, 0, 2) * gains + 512) >> 10, -MOST, MOST) for x in parts]
    facts = [2 * steps - 160, *(jnp.full_like(steps, 64) * (references == x) for x in range(3))]
    found = fence(
        jnp.concatenate([*(fence(x) for x in values), jnp.stack(facts)]).astype(jnp.float32)
    )
    return fence(fence(lax.collapse(found, 1)).T).reshape(*found.shape[1:], -1)


def network(layer: Layer, activate: Callable[[Array], Array], x: Array) -> Array:
    """From (n, h, w, 32) features to 12 corrections."""
    x = activate(layer("stem", x))
    y = activate(layer("down", rearrange(x, "n (h y) (w x) c -> n h w (y x c)", y=2, x=2)))
    y = activate(y + layer("wide_1", activate(layer("wide_0", y))))
    x = activate(x + rearrange(fence(layer("up", y)), "n h w (y x c) -> n (h y) (w x) c", y=2, x=2))
    x = activate(layer("fine", x))
    return layer("head", x)


def correction(weights: Mapping[str, Array], inputs: Array, zones: Array) -> Array:
    """What to add to the planes, as int32."""

    def layer(name: str, x: Array) -> Array:
        sums = _correlate(x, weights[f"{name}/kernel"].astype(jnp.float32))
        return jnp.floor((sums + weights[f"{name}/bias"]) * (1 / WEIGHT_SCALE))

    found = network(layer, lambda x: fence(jnp.clip(x, 0, MOST)), inputs[None])[0]
    found = fence(jnp.moveaxis(fence(jnp.clip(found, -MOST, MOST).astype(jnp.int32)), -1, 0))
    found = (found * fence(step_size(spread(zones, found.shape[1:], 2))) + 1024) >> 11
    return rearrange(fence(found), "(c y x) h w -> c (h y) (w x)", y=2, x=2)


def largest_sum(weights: Mapping[str, np.ndarray]) -> int:
    """That any input could bring about."""
    layers = {name.partition("/")[0] for name in weights}
    sizes = {name: np.abs(x.astype(np.int64)) for name, x in weights.items()}
    sums = (MOST * sizes[f"{x}/kernel"].sum((0, 1, 2)) + sizes[f"{x}/bias"] for x in layers)
    return max(int(x.max()) for x in sums)


def _correlate(x: Array, kernel: Array) -> Any:
    """Exact, since the values are integers whose sums stay below 2²⁴."""
    exactly = lax.Precision.HIGHEST

    def directly(x: Array, kernel: Array) -> Array:
        numbers = "NHWC", "HWIO", "NHWC"
        return lax.conv_general_dilated(
            x, kernel, (1, 1), "SAME", None, None, numbers, precision=exactly
        )

    def by_products(x: Array, kernel: Array) -> Array:
        """An accelerator's convolution may take a transform that rounds."""
        side, (_, height, width, _) = len(kernel), x.shape
        x = jnp.pad(x, [(0, 0), (side // 2,) * 2, (side // 2,) * 2, (0, 0)])
        shifts = [(a, b) for a in range(side) for b in range(side)]
        terms = [
            jnp.dot(x[:, a : a + height, b : b + width], kernel[a, b], precision=exactly)
            for a, b in shifts
        ]
        return sum(terms[1:], terms[0])

    if len(kernel) == 1:
        return by_products(x, kernel)
    return lax.platform_dependent(x, kernel, cpu=directly, default=by_products)
