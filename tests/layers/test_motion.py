import jax
import numpy as np
import pytest
from scipy import ndimage

from jaxnerv.layers.block_matching import match_cells
from jaxnerv.layers.motion import compensate, from_cells


def keys(distance, a=-0.7):
    x = np.abs(distance)
    near, far = (a + 2) * x**3 - (a + 3) * x**2 + 1, a * (x**3 - 5 * x**2 + 8 * x - 4)
    return np.where(x < 1, near, np.where(x < 2, far, 0))


def plain_compensation(picture, vectors):
    """Cubic interpolation of each pixel by itself, with zeros outside."""
    height, width, _ = picture.shape
    y, x = np.indices((height, width)) + np.moveaxis(vectors.repeat(8, 0).repeat(8, 1), -1, 0)
    drawn = np.zeros(picture.shape)
    for down, right in np.ndindex(4, 4):
        row, column = np.floor(y).astype(int) + down - 1, np.floor(x).astype(int) + right - 1
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        weights = inside * keys(y - row) * keys(x - column)
        drawn += weights[..., None] * picture[row % height, column % width]
    return drawn


def test_compensation_is_cubic_interpolation_however_far_the_vectors_point():
    rng = np.random.default_rng(0)
    picture = rng.random((24, 40, 3), np.float32)
    vectors = (rng.normal(size=(3, 3, 5, 2)) * np.reshape([1, 10, 100], (3, 1, 1, 1))).astype("f4")
    drawn = jax.jit(lambda *x: from_cells(compensate(*x)))(picture, vectors)
    np.testing.assert_allclose(drawn, [plain_compensation(picture, x) for x in vectors], atol=2e-5)


def test_bilinear_compensation_repeats_the_edge():
    rng = np.random.default_rng(1)
    picture, vectors = (
        rng.random((16, 24), np.float32),
        20 * rng.normal(size=(2, 3, 2)).astype("f4"),
    )
    places = np.indices((16, 24)) + np.moveaxis(vectors.repeat(8, 0).repeat(8, 1), -1, 0)
    drawn = jax.jit(lambda *x: from_cells(compensate(*x, cubic=False, edge=True)))
    expected = ndimage.map_coordinates(picture, places, order=1, mode="nearest")
    np.testing.assert_allclose(drawn(picture[..., None], vectors)[..., 0], expected, atol=2e-5)


@pytest.mark.parametrize("shift", [(0, 0), (0.5, -1.25), (-6.5, 9.0)])
def test_matching_finds_a_known_shift(shift):
    noise = np.random.default_rng(2).normal(size=(160, 192))
    scene = 0.5 + sum(0.2 * x * ndimage.gaussian_filter(noise, x) for x in (1.5, 5))
    moved = ndimage.shift(scene, np.negative(shift))
    reference, frame = (np.float32(x[32:-32, 32:-32]) for x in (scene, moved))
    vectors = np.asarray(jax.jit(match_cells)(reference, frame[None]))[0, 2:-2, 2:-2]
    assert np.quantile(np.abs(vectors - shift), 0.9) < 0.2
