"""Positional encodings whose phases are the same on every device."""

import math
from fractions import Fraction
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array, lax

_DIGITS = 7  # base-256 digits of a position: its integer part and 48 bits of fraction


def positional_encoding(positions: Array, *, base: float, levels: int) -> Array:
    """NeRV's equation 1: sin(bⁱπx) and cos(bⁱπx), interleaved along a new last axis.

    Phases reach 1e8 at 80 levels, where a float32 product keeps no correct digit. Whole turns
    are therefore dropped in integer arithmetic, which leaves an error below 1e-5 at any level.
    """
    positions = jnp.asarray(positions, jnp.float32)
    fixed = lax.stop_gradient(positions)
    turns = jnp.zeros((*positions.shape, levels), jnp.uint32)
    rest = jnp.abs(fixed)
    for per_unit in _turns_per_digit(base, levels):
        digit = jnp.floor(rest)
        turns += digit.astype(jnp.uint32)[..., None] * per_unit  # overflow drops whole turns
        rest = (rest - digit) * 256
    phases = lax.bitcast_convert_type(turns, jnp.int32).astype(jnp.float32) * (math.tau / 2**32)
    phases *= jnp.sign(fixed)[..., None]
    # Adds exactly zero, and restores the derivative that the integers lost.
    phases += (positions - fixed)[..., None] * np.float32(math.pi * base ** np.arange(levels))
    return rearrange([jnp.sin(phases), jnp.cos(phases)], "pair ... level -> ... (level pair)")


@lru_cache
def _turns_per_digit(base: float, levels: int) -> np.ndarray:
    """What one unit of each digit adds to each level's phase, in 2⁻³² turns."""
    per_unit = [Fraction(base) ** level * 2**31 for level in range(levels)]
    table = [[round(x / 256**digit) % 2**32 for x in per_unit] for digit in range(_DIGITS)]
    return np.array(table, np.uint32)
