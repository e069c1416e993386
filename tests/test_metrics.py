import jax
import numpy as np
import pytest
from scipy.signal import fftconvolve

from jaxnerv import metrics
from jaxnerv.learn.patches import HINERV_PAPER


def noisy_pair(height, width):
    rng = np.random.default_rng(0)
    smooth = np.sin(np.arange(height)[:, None, None] / 7 + np.arange(width)[:, None] / [5, 9, 13])
    a = 128 + 80 * smooth + rng.normal(0, 10, (2, height, width, 3))
    return tuple(x.clip(0, 255).astype(np.uint8) for x in (a, a + rng.normal(5, 20, a.shape)))


def numpy_terms(a, b, taps=11):
    """Wang et al.'s SSIM and its contrast-structure part, per frame and channel."""
    sides = [min(taps, side) for side in a.shape[1:3]]
    window = np.outer(*(np.exp(-((np.arange(n) - (n - 1) / 2) ** 2) / 4.5) for n in sides))

    def blur(x):
        return fftconvolve(x, window[None, :, :, None] / window.sum(), "valid")

    mean_a, mean_b = blur(a), blur(b)
    var_a, var_b = blur(a * a) - mean_a**2, blur(b * b) - mean_b**2
    structure = (2 * (blur(a * b) - mean_a * mean_b) + 9e-4) / (var_a + var_b + 9e-4)
    luminance = (2 * mean_a * mean_b + 1e-4) / (mean_a**2 + mean_b**2 + 1e-4)
    return (luminance * structure).mean((1, 2)), structure.mean((1, 2))


def numpy_ms_ssim(a, b, taps=11):
    def halve(x):
        x = np.pad(x, [(0, 0), (x.shape[1] % 2, 0), (x.shape[2] % 2, 0), (0, 0)])
        return (x[:, ::2, ::2] + x[:, 1::2, ::2] + x[:, ::2, 1::2] + x[:, 1::2, 1::2]) / 4

    product = 1
    for weight in (0.0448, 0.2856, 0.3001, 0.2363):
        product = product * numpy_terms(a, b, taps)[1] ** weight
        a, b = halve(a), halve(b)
    return (product * numpy_terms(a, b, taps)[0] ** 0.1333).mean(-1)


@pytest.mark.parametrize("shape", [(60, 80), (7, 16), (203, 331)])
def test_match_numpy(shape):
    a, b = noisy_pair(*shape)
    x, y = a / 255, b / 255
    psnr = -10 * np.log10(((x - y) ** 2).mean((1, 2, 3)))
    np.testing.assert_allclose(jax.jit(metrics.psnr)(a, b), psnr, atol=1e-4)
    np.testing.assert_allclose(jax.jit(metrics.ssim)(a, b), numpy_terms(x, y)[0].mean(1), atol=2e-5)
    np.testing.assert_allclose(jax.jit(metrics.ms_ssim)(a, b), numpy_ms_ssim(x, y), atol=2e-5)


def test_hinervs_loss_has_a_window_of_five():
    a, b = (x / np.float32(255) for x in noisy_pair(80, 80))
    expected = 0.7 * np.abs(a - b).mean((1, 2, 3)) + 0.3 * (1 - numpy_ms_ssim(a, b, taps=5))
    np.testing.assert_allclose(jax.jit(HINERV_PAPER.loss)(a, b), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["psnr", "ssim", "ms_ssim"])
def test_match_pytorch_msssim(shared, name):
    reference = np.load(shared / "reference" / "metrics.npz")
    ours = jax.jit(getattr(metrics, name))(reference["a"], reference["b"])
    np.testing.assert_allclose(ours, reference[name], atol=1e-4, rtol=0)


@pytest.mark.parametrize(("name", "best"), [("psnr", 100), ("ssim", 1), ("ms_ssim", 1)])
def test_flat_equal_and_opposite_frames_have_finite_gradients(name, best):
    scored = jax.jit(jax.value_and_grad(getattr(metrics, name)))
    black, texture = np.zeros((16, 16, 3), np.float32), noisy_pair(16, 16)[0][0] / np.float32(255)
    assert scored(texture, texture)[0] == pytest.approx(best)
    for a, b in [(black, black), (black, black + 1), (texture, 1 - texture)]:
        value, gradient = scored(a, b)
        assert np.isfinite(value) and np.isfinite(gradient).all()


def test_refuses_other_integers_and_unequal_shapes():
    a, b = noisy_pair(12, 12)
    with pytest.raises(TypeError, match="uint8"):
        metrics.psnr(a.astype(np.int32), b)
    with pytest.raises(AssertionError):
        metrics.psnr(a[:1], b)
