"""Overlapped block motion against a loop over the cells in NumPy."""

import jax
import numpy as np
import pytest

from jaxnerv.layers.overlapped import FADE, SUBPIXELS, TAPS, draw_overlapped

ROWS, COLUMNS = 3, 4
SHAPE = (2, 8 * ROWS, 8 * COLUMNS)

draw = jax.jit(draw_overlapped)


def patch_at(planes, corner, vector):
    """16×16 pixels from `corner` plus `vector`, with the edges going on for ever."""
    matrices = []
    for start, shift, side in zip(corner, vector, planes.shape[1:], strict=True):
        whole, part = divmod(shift, SUBPIXELS)
        matrices.append(np.zeros((16, side), np.int64))
        for pixel, tap in np.ndindex(16, 8):
            matrices[-1][pixel, np.clip(start + whole + pixel + tap - 3, 0, side - 1)] += TAPS[
                part, tap
            ]
    return np.clip((matrices[0] @ planes @ matrices[1].T + 2**15) // 2**16, -4095, 4095)


def reference(planes, vectors, shares):
    """A ring of cells outside the frame repeats those at its edge."""
    canvas = np.zeros((len(planes) + 1, SHAPE[1] + 24, SHAPE[2] + 24), np.int64)
    for row, column in np.ndindex(ROWS + 2, COLUMNS + 2):
        cell = np.clip(row - 1, 0, ROWS - 1), np.clip(column - 1, 0, COLUMNS - 1)
        patch = patch_at(planes, (8 * row - 12, 8 * column - 12), vectors[cell])
        weighted = np.concatenate([shares[0][cell] * patch, shares[1][cell] * patch[:1]])
        canvas[:, 8 * row :, 8 * column :][:, :16, :16] += weighted * np.outer(FADE, FADE)
    return (canvas[:, 12:-12, 12:-12] + 512) // 1024


def moved(planes, vector):
    vectors = np.broadcast_to(np.int32(vector), (ROWS, COLUMNS, 2))
    return draw(planes.astype(np.int16), vectors, np.ones((2, ROWS, COLUMNS), np.int32))[:-1]


@pytest.mark.parametrize("reach", [1, 10, 200], ids=["near", "far", "outside"])
@pytest.mark.parametrize("is_extreme", [False, True], ids=["noise", "extremes"])
def test_every_pixel_is_that_of_the_loop(reach, is_extreme):
    rng = np.random.default_rng(reach)
    planes = rng.choice([-4095, 4095] if is_extreme else np.arange(-1700, 1700), SHAPE)
    vectors = rng.integers(-SUBPIXELS * reach, SUBPIXELS * reach, (ROWS, COLUMNS, 2), np.int32)
    shares = rng.integers(-4, 5, (2, ROWS, COLUMNS), np.int32)
    found = draw(planes.astype(np.int16), vectors, shares)
    assert found.dtype == np.int16
    np.testing.assert_array_equal(found, reference(planes, vectors, shares))


@pytest.mark.parametrize(("down", "right"), [(0, 0), (3, -5)])
def test_whole_pixels_are_copied_exactly(down, right):
    planes = np.random.default_rng(0).integers(-4095, 4096, SHAPE)
    wide = np.pad(planes, [(0, 0), (8, 8), (8, 8)], "edge")
    expected = wide[:, 8 + down :, 8 + right :][:, : SHAPE[1], : SHAPE[2]]
    np.testing.assert_array_equal(moved(planes, [SUBPIXELS * down, SUBPIXELS * right]), expected)


def test_every_subpixel_shifts_a_wave_and_keeps_flat_areas_flat():
    def wave(down, right):
        _, y, x = np.indices(SHAPE)
        return 1000 * np.sin(0.5 * (y + down) + 0.8 * (x + right))

    for part in range(SUBPIXELS):
        found = moved(np.rint(wave(0, 0)), [part, -part])
        expected = wave(part / SUBPIXELS, -part / SUBPIXELS)
        np.testing.assert_allclose(found[:, 4:-4, 4:-4], expected[:, 4:-4, 4:-4], atol=20)
        assert np.all(moved(np.full(SHAPE, 3533), [part, -part]) == 3533)
