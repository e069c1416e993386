import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.signal import correlate

from jaxnerv.layers.convolution import convolve


def plain(features, kernel):
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(features, kernel, (1, 1), "SAME", dimension_numbers=layout)


def draw(*shape):
    return np.random.default_rng(sum(shape)).normal(0, 0.5, shape).astype(np.float32)


def assert_same(transform, *arguments):
    ours, truth = (jax.jit(transform(conv))(*arguments) for conv in (convolve, plain))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(truth), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-5 * np.abs(b).max())


def meta_gradient(conv):
    def inner(kernel, features):
        return jnp.mean(jnp.sin(conv(jnp.tanh(features * kernel.mean()), kernel)) ** 2)

    def adapted(kernel, features):
        def step(kernel, _):
            return kernel - jax.grad(inner)(kernel, features), None

        return inner(lax.scan(step, kernel, length=2)[0], features)

    return jax.grad(lambda k, xs: jax.vmap(adapted, (None, 0))(k, xs).sum(), (0, 1))


@pytest.mark.parametrize("window", [(1, 1), (3, 3), (5, 3)])
def test_matches_scipy_without_jit(window):
    features, kernel = draw(2, 6, 7, 3), draw(*window, 3, 4)
    padded = np.pad(features, [(0, 0), *[(side // 2,) * 2 for side in window], (0, 0)])
    truth = [correlate(padded, kernel[None, ..., out], "valid") for out in range(4)]
    np.testing.assert_allclose(convolve(features, kernel), np.concatenate(truth, -1), atol=1e-5)


@pytest.mark.parametrize("shape", [(3, 3, 2, 4), (3, 5, 4, 2), (1, 1, 4, 2), (1, 1, 2, 4)])
def test_gradient_of_vmap_of_scan_of_gradient(shape):
    assert_same(meta_gradient, draw(*shape), draw(3, 2, 5, 6, shape[2]))


def test_forward_mode_and_hessians():
    features, kernel = draw(1, 4, 5, 2), draw(3, 3, 2, 2)
    assert_same(lambda conv: lambda *x: jax.jvp(conv, x, x), features, kernel)
    assert_same(
        lambda conv: jax.hessian(lambda x, k: jnp.sin(conv(x, k)).sum(), (0, 1)), features, kernel
    )


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (2, 4), (3, None)])
def test_vmap_over_any_axes_twice(axes):
    shapes = [[2, 4, 5, 3], [3, 3, 3, 2]]
    for shape, axis in zip(shapes, axes, strict=True):
        if axis is not None:
            shape.insert(axis, 6)
    features, kernels = draw(*shapes[0]), draw(2, *shapes[1])
    assert_same(lambda conv: jax.vmap(jax.vmap(conv, axes), (None, 0)), features, kernels)


def lowered_for(platform):
    traced = jax.jit(meta_gradient(convolve)).trace(draw(3, 3, 2, 4), draw(3, 2, 5, 6, 2))
    return traced.lower(lowering_platforms=(platform,)).as_text()


def test_the_cpu_sees_only_the_fast_layout_and_no_groups():
    text = lowered_for("cpu")
    assert set(re.findall(r"dim_numbers = (\S.*?), window", text)) == {
        "[b, 0, 1, f]x[0, 1, i, o]->[b, 0, 1, f]"
    }
    assert set(re.findall(r"_group_count = (\d+)", text)) == {"1"}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_accelerators_get_the_plain_convolution(platform):
    text = lowered_for(platform)
    assert "stablehlo.convolution" in text
    assert "optimization_barrier" not in text


def test_the_accelerators_kernel_gradient_is_right():
    from jaxnerv.layers.convolution import _plain_kernel_gradient

    features, kernel, cotangent = draw(2, 6, 7, 3), draw(5, 3, 3, 4), draw(2, 6, 7, 4)
    (truth,) = jax.vjp(lambda kernel: plain(features, kernel), kernel)[1](cotangent)
    ours = _plain_kernel_gradient(features, cotangent, window=(5, 3))
    np.testing.assert_allclose(ours, truth, atol=1e-4)


def test_refuses_an_even_kernel():
    with pytest.raises(ValueError, match="odd"):
        convolve(draw(1, 4, 4, 2), draw(2, 2, 2, 2))
