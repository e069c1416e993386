import jax
import numpy as np
import pytest
from jax import lax

from experiments.scaling.__main__ import product_flops
from jaxnerv.layers.convolution import convolve

MAPS, KERNEL = np.ones((2, 5, 7, 3), np.float32), np.ones((3, 3, 3, 4), np.float32)
FORWARD = 2 * (2 * 5 * 7 * 4) * (3 * 3 * 3)


def plain(maps, kernel):
    return lax.conv_general_dilated(
        maps, kernel, (1, 1), "SAME", None, None, ("NHWC", "HWIO", "NHWC")
    )


@pytest.mark.parametrize("convolution", [convolve, plain])
def test_a_convolution_and_its_two_gradients_count_three_times(convolution):
    both = jax.value_and_grad(lambda *x: convolution(*x).sum(), (0, 1))
    assert product_flops(jax.make_jaxpr(both)(MAPS, KERNEL)) == 3 * FORWARD


def test_loops_count_for_each_turn():
    looped = jax.make_jaxpr(lambda x: lax.map(jax.checkpoint(lambda row: row @ x[0].T), x))
    assert product_flops(looped(np.ones((6, 4, 5), np.float32))) == 6 * 2 * 4 * 4 * 5
