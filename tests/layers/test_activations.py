from functools import partial

import jax
import numpy as np

from jaxnerv.layers.activations import gelu


def test_gelu_and_three_derivatives_match_autodiff():
    points = np.linspace(-6, 6, 49, dtype=np.float32)
    ours, truth = gelu, partial(jax.nn.gelu, approximate=False)
    for _ in range(4):
        values = (jax.jit(jax.vmap(function))(points) for function in (ours, truth))
        np.testing.assert_allclose(*values, atol=1e-5)
        ours, truth = jax.grad(ours), jax.grad(truth)
