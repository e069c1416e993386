from functools import partial

import jax
import numpy as np
from scipy.stats import norm

from jaxnerv.layers.activations import gelu
from jaxnerv.layers.cpu.functions import sine


def test_gelu_and_three_derivatives_match_autodiff():
    points = np.linspace(-6, 6, 49, dtype=np.float32)
    ours, truth = gelu, partial(jax.nn.gelu, approximate=False)
    for _ in range(4):
        values = (jax.jit(jax.vmap(function))(points) for function in (ours, truth))
        np.testing.assert_allclose(*values, atol=1e-5)
        ours, truth = jax.grad(ours), jax.grad(truth)


def test_sine_and_its_derivative_match_numpy():
    points = np.linspace(-300, 300, 100_001, dtype=np.float32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(sine)))(points)
    np.testing.assert_allclose(values, np.sin(points.astype(float)), atol=1e-6)
    np.testing.assert_allclose(slopes, np.cos(points.astype(float)), atol=1e-6)


def test_gelus_slope_is_good_to_float32_everywhere():
    points = np.concatenate([np.linspace(-9, 9, 100_001), [-1e30, 1e30]]).astype(np.float32)
    exact = points.astype(float)
    truth = norm.cdf(exact) + exact * norm.pdf(exact)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(gelu)))(points), truth, atol=3e-7, rtol=0)
