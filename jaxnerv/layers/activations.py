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


def unit_tanh(x: Array) -> Array:
    """½tanh + ½: squashes a head's output into (0, 1)."""
    return 0.5 * jnp.tanh(x) + 0.5


ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "gelu": gelu,
    "swish": jax.nn.silu,
    "relu": jax.nn.relu,
    "leaky_relu": jax.nn.leaky_relu,
}
