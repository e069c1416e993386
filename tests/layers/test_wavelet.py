"""The wavelet against its lifting form (Daubechies and Sweldens, 1998), in float64."""

import jax
import numpy as np
import pytest

from jaxnerv.layers import wavelet

LIFTS = (-1.586134342, -0.05298011854, 0.8829110762, 0.4435068522)
GAIN = 1.149604398
SHAPE, LEVELS = (2, 20, 26), 3  # the coarser levels have odd sides, and are shorter than the filter

analyse = jax.jit(lambda x: wavelet.analyse(x, LEVELS))
synthesise = jax.jit(wavelet.synthesise)


def lifted(signal):
    """Along the last axis, which is mirrored at its ends. The bands stay interleaved."""
    signal = signal.copy()
    for turn, weight in enumerate(LIFTS):
        wide, first = np.pad(signal, [(0, 0), (0, 0), (1, 1)], "reflect"), 1 - turn % 2
        signal[..., first::2] += weight * (wide[..., :-2] + wide[..., 2:])[..., first::2]
    return signal * np.resize([GAIN, 1 / GAIN], signal.shape[-1])


def reference(planes):
    levels, low = [], planes.astype(float)
    for _ in range(LEVELS):
        even = np.pad(low, [(0, x % 2 * (axis > 0)) for axis, x in enumerate(low.shape)], "edge")
        level = lifted(lifted(even).swapaxes(1, 2)).swapaxes(1, 2)
        low = level[:, ::2, ::2].copy()
        level[:, ::2, ::2] = 0
        levels.append(level)
    return levels, low


def noise(dtype):
    return np.random.default_rng(0).integers(-1700, 1700, SHAPE).astype(dtype)


# Taps of 12 bits are off by up to 1e-4 each, and integers are also rounded after each pass.
@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 3), (np.int32, 4)])
def test_analysis_is_the_lifting_scheme(dtype, error):
    found, expected = (jax.tree.leaves(x(noise(dtype))) for x in (analyse, reference))
    assert [x.shape[1:] for x in found[:-1]] == wavelet.level_shapes(SHAPE[1:], LEVELS)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, theirs, atol=error)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2), (np.int32, 4)])
def test_synthesis_undoes_the_lifting_scheme(dtype, error):
    bands = jax.tree.map(lambda x: np.rint(x).astype(dtype), reference(noise(dtype)))
    planes = synthesise(*bands)
    assert planes.dtype == dtype
    np.testing.assert_allclose(planes, noise(dtype), atol=error)


@pytest.mark.parametrize("value", [0, 1, -1700, 3533])
def test_a_flat_plane_has_no_detail_and_comes_back_flat(value):
    levels, low = analyse(np.full(SHAPE, value, np.int32))
    assert not any(x.any() for x in levels)
    planes = np.asarray(synthesise(levels, low))
    assert np.ptp(planes) == 0
    assert planes[0, 0, 0] == pytest.approx(value, abs=2)
