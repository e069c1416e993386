import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnerv.layers.cpu.fusion import fence

VALUES = np.linspace(0, 1, 8192, dtype=np.float32)


def test_changes_no_value_or_derivative():
    curvature = jax.vmap(jax.grad(jax.grad(lambda x: fence(x**2) * fence(x, forward=False))))
    np.testing.assert_allclose(jax.jit(curvature)(VALUES), 6 * VALUES, rtol=1e-6)


@pytest.mark.parametrize(("between", "loops"), [(lambda x: x, 1), (fence, 2)])
def test_ends_a_loop_and_copies_nothing(between, loops):
    text = jax.jit(lambda x: 3 * jnp.abs(between(x + 1))).lower(VALUES).compile().as_text()
    assert (text.count(" fusion("), text.count(" copy(")) == (loops, 0)
