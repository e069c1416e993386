"""Activations by name, so that a config stays plain data."""

import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

Activation = Literal["gelu", "swish", "relu", "leaky_relu"]


@jax.custom_jvp
def gelu(x: Array) -> Array:
    """The exact form, x·Φ(x). Its first two derivatives are written out in closed form."""
    return x * _normal_cdf(x)


@jax.custom_jvp
def _gelu_slope(x: Array) -> Array:
    return _normal_cdf(x) + x * _normal_pdf(x)


gelu.defjvps(lambda tangent, _, x: tangent * _gelu_slope(x))
_gelu_slope.defjvps(lambda tangent, _, x: tangent * (_normal_pdf(x) * (2 - x * x)))


def _normal_cdf(x: Array) -> Array:
    return 0.5 + 0.5 * lax.erf(x * math.sqrt(0.5))


def _normal_pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) * (1 / math.sqrt(math.tau))


def sine(x: Array) -> Array:
    """sin(x) to float32's precision, for moderate x. XLA's own is not vectorised on a CPU."""
    half_turns = jnp.round(x / math.pi)
    rest = x - half_turns * 3.140625 - half_turns * (math.pi - 3.140625)  # the first is exact
    series = jnp.ones_like(rest)
    for order in range(13, 1, -2):
        series = 1 - series * rest * rest * (1 / (order * (order - 1)))
    return rest * series * (1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2)))


def unit_tanh(x: Array) -> Array:
    """½tanh + ½: squashes a head's output into (0, 1)."""
    return 0.5 * jnp.tanh(x) + 0.5


ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "gelu": gelu,
    "swish": jax.nn.silu,
    "relu": jax.nn.relu,
    "leaky_relu": jax.nn.leaky_relu,
}
