"""Activations by name, so that a config stays plain data."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxnerv.layers.cpu.functions import gelu

Activation = Literal["gelu", "swish", "relu", "leaky_relu"]


def unit_tanh(x: Array) -> Array:
    """½tanh + ½: squashes a head's output into (0, 1)."""
    return 0.5 * jnp.tanh(x) + 0.5


ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "gelu": gelu,
    "swish": jax.nn.silu,
    "relu": jax.nn.relu,
    "leaky_relu": jax.nn.leaky_relu,
}
