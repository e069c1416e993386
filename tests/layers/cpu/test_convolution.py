"""Each method that a shape can select, against sums in float64."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from jaxnerv.layers.convolution import convolve
from jaxnerv.layers.cpu import winograd


def problem(maps, kernel):
    """Features, kernel and cotangent; then the value and both gradients."""
    draw = partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    features, weights, cotangent = draw((*maps, kernel[2])), draw(kernel), draw((*maps, kernel[3]))

    def windows(x):
        margins = [(0, 0), *[(side // 2,) * 2 for side in kernel[:2]], (0, 0)]
        return sliding_window_view(np.pad(x.astype(float), margins), kernel[:2], (1, 2))

    einsum = partial(np.einsum, optimize=True)
    return (features, weights, cotangent), (
        einsum("nhwcij,ijco->nhwo", windows(features), weights),
        einsum("nhwoij,ijco->nhwc", windows(cotangent), weights[::-1, ::-1]),
        einsum("nhwcij,nhwo->ijco", windows(features), cotangent),
    )


def assert_close(ours, truth):
    for a, b in zip(ours, truth, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5 * np.abs(b).max())


@pytest.mark.parametrize(
    ("maps", "kernel"),
    [
        pytest.param((2, 3, 4), (3, 3, 5, 40), id="seed"),
        pytest.param((2, 33, 36), (3, 3, 12, 3), id="runs of two"),
        pytest.param((1, 30, 35), (5, 13, 3, 4), id="runs of five"),
        pytest.param((1, 31, 37), (7, 3, 2, 3), id="no run divides"),
        pytest.param((2, 24, 25), (3, 3, 6, 20), id="direct"),
        pytest.param((3, 20, 25), (1, 1, 7, 4), id="blocks"),
        pytest.param((1, 90, 200), (5, 5, 11, 60), id="winograd"),
    ],
)
def test_value_and_gradients(maps, kernel):
    def everything(features, weights, cotangent):
        value, pull = jax.vjp(convolve, features, weights)
        return value, *pull(cotangent)

    given, truth = problem(maps, kernel)
    assert_close(jax.jit(everything)(*given), truth)


@pytest.mark.parametrize(
    ("maps", "kernel"),
    [((3, 9, 700), (3, 3, 3, 20)), ((2, 1, 2), (5, 3, 4, 3)), ((2, 6, 5), (3, 1, 2, 2))],
)
def test_winograd_keeps_the_maps_of_a_batch_apart(maps, kernel):
    def both(features, weights, cotangent):
        gradient = winograd.kernel_gradient(features, cotangent, kernel[:2])
        return winograd.convolve(features, weights), gradient

    given, truth = problem(maps, kernel)
    assert_close(jax.jit(both)(*given), truth[::2])
