import math
from fractions import Fraction
from functools import partial

import jax
import numpy as np

from jaxnerv.layers.encodings import positional_encoding


def test_phases_are_exact_at_eighty_levels():
    positions = np.float32([0, 1 / 132, 1 / 3, 0.999, 1, 2.7, -0.4, 1e-5])
    half_turns = [
        [Fraction(5, 4) ** i * Fraction(float(x)) % 2 for i in range(80)] for x in positions
    ]
    phases = math.pi * np.array(half_turns, float)
    ours = jax.jit(partial(positional_encoding, base=1.25, levels=80))(positions)
    np.testing.assert_allclose(ours[:, 0::2], np.sin(phases), atol=1e-5)
    np.testing.assert_allclose(ours[:, 1::2], np.cos(phases), atol=1e-5)


def test_has_a_derivative_in_time():
    slopes = jax.jacfwd(partial(positional_encoding, base=2.0, levels=3))(0.3)
    rates = math.pi * np.array([1, 2, 4])
    np.testing.assert_allclose(slopes[0::2], rates * np.cos(0.3 * rates), atol=1e-4)
