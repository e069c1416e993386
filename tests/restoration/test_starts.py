"""The four tasks with no options, on a clip that no start was trained on."""

import logging

import numpy as np
import pytest
from PIL import Image

import jaxnerv
from jaxnerv import InputError
from jaxnerv.data.datasets import sample_clip
from jaxnerv.restoration import damage
from jaxnerv.restoration.restorers import RESTORERS
from jaxnerv.restoration.smooth_fill import fill_hidden
from jaxnerv.restoration.starts import load_task_start
from tests.codec.fixtures import psnr

BUNNY = jaxnerv.read_video(sample_clip(), frames=slice(20)).frames
PAN = np.stack([x[120 + t : 181 + t, 3 * t : 91 + 3 * t] for t, x in enumerate(BUNNY)])
CLEAN = PAN[:8]
HOLE = np.zeros(CLEAN.shape[1:3], bool)
HOLE[24:38, 40:54] = True


@pytest.mark.parametrize(
    ("spoil", "gain"),
    [
        (lambda r: damage.with_white_noise(r, CLEAN, 2), 1),
        (lambda r: damage.with_white_noise(r, CLEAN, 25), 10),
        (lambda r: damage.with_grain(r, CLEAN, 12, size=0.7, colour=0.3), 5),
        (lambda r: damage.with_specks(r, CLEAN, 0.03), 10),
        (lambda r: damage.through_x264(damage.with_white_noise(r, CLEAN, 15), 20), 2),
    ],
    ids=["light", "heavy", "grain", "specks", "coded"],
)
def test_noise_of_any_kind_is_reduced(spoil, gain):
    noisy = spoil(np.random.default_rng(0))
    assert psnr(jaxnerv.denoise(noisy).frames, CLEAN) > psnr(noisy, CLEAN) + gain


def test_clean_video_passes_through(caplog):
    caplog.set_level(logging.INFO, "jaxnerv")
    np.testing.assert_array_equal(jaxnerv.denoise(CLEAN).frames, CLEAN)
    assert "no noise" in caplog.text


def test_a_hole_is_filled_from_other_frames_whatever_it_holds():
    clean = np.stack([BUNNY[0, 120:181, 5 * t : 91 + 5 * t] for t in range(8)])
    black, white = (
        jaxnerv.inpaint(np.where(HOLE[..., None], np.uint8(x), clean), mask=HOLE).frames
        for x in (0, 255)
    )
    np.testing.assert_array_equal(black, white)
    np.testing.assert_array_equal(black[:, ~HOLE], clean[:, ~HOLE])
    smooth = fill_hidden(clean, np.stack([~HOLE] * len(clean)))
    assert psnr(black, clean) > psnr(smooth, clean) + 5


def test_a_deep_hole_in_a_wide_frame_is_filled_whatever_it_holds():
    clean, hole = (
        np.stack([BUNNY[0, :121, 9 * t : 251 + 9 * t] for t in range(6)]),
        np.zeros((121, 251), bool),
    )
    hole[11:111, 131:231] = True
    black, white = (
        jaxnerv.inpaint(np.where(hole[..., None], np.uint8(x), clean), mask=hole).frames
        for x in (0, 255)
    )
    np.testing.assert_array_equal(black, white)
    np.testing.assert_array_equal(black[:, ~hole], clean[:, ~hole])
    assert psnr(black, clean) > psnr(fill_hidden(clean, np.stack([~hole] * 6)), clean) + 1


def test_a_wholly_hidden_frame_is_drawn_from_its_neighbours():
    still, hidden = CLEAN[[0] * 5], np.zeros((5, *HOLE.shape), bool)
    hidden[2] = True
    assert psnr(jaxnerv.inpaint(still, mask=hidden).frames[2:3], still[:1]) > 30


def test_new_frames_follow_the_motion_and_repeat_at_a_cut():
    made = jaxnerv.interpolate(CLEAN[::2]).frames
    blended = CLEAN[:-2:2] / 2 + CLEAN[2::2] / 2
    assert psnr(made[1:-1:2], CLEAN[1:-1:2]) > psnr(blended, CLEAN[1:-1:2]) + 4
    given = np.concatenate([CLEAN[:3], BUNNY[:3, 10:71, 200:291]])
    made = jaxnerv.interpolate(given).frames
    assert [np.array_equal(made[2 * x + 1], given[x]) for x in range(5)] == [0, 0, 1, 0, 0]


@pytest.mark.parametrize("factor", [2, 3])
def test_upscaling_beats_lanczos(factor):
    truth = BUNNY[:5, : 61 * factor, : 91 * factor]
    small = damage.shrunk(truth, factor, "bicubic")
    size = truth.shape[2:0:-1]
    lanczos = np.stack([Image.fromarray(x).resize(size, Image.Resampling.LANCZOS) for x in small])
    assert psnr(jaxnerv.upscale(small, factor=factor).frames, truth) > psnr(lanczos, truth) + 0.5


@pytest.mark.parametrize("task", RESTORERS)
def test_a_frame_is_the_same_wherever_the_video_is_cut(task):
    restore = RESTORERS[task](load_task_start(task))
    frames = damage.with_white_noise(np.random.default_rng(0), np.concatenate([PAN, PAN[::-1]]), 9)
    holes, share = [HOLE] * len(frames), 0.25 * (task == "interpolate")
    for index in (0, 18):
        *_, whole = restore(frames, np.arange(max(index - 1, 0), index + 1) + share, holes)
        first = max(index - restore.reach, 0)
        part = slice(first, index + bool(share) + restore.reach + 1)
        (alone,) = restore(frames[part], [index - first + share], holes[part])
        np.testing.assert_array_equal(alone, whole)


def test_a_fade_stays_even():
    made = jaxnerv.interpolate(np.uint8([CLEAN[0] * x for x in (1, 0.8, 0.6)]), factor=4).frames
    shares = made[:9].mean((1, 2, 3)) / made[0].mean()
    np.testing.assert_allclose(shares, np.linspace(1, 0.6, 9), atol=0.01)


def test_a_flag_with_no_effect_does_not_change_the_method(caplog):
    made = jaxnerv.interpolate(CLEAN[:3], seed=1).frames
    assert "--seed has no effect" in caplog.text
    np.testing.assert_array_equal(made, jaxnerv.interpolate(CLEAN[:3]).frames)


def test_the_smallest_frames_are_taken():
    frames = np.uint8([np.full((1, 2, 3), 10), np.full((1, 2, 3), 30)])
    np.testing.assert_array_equal(jaxnerv.denoise(frames[:1]).frames, frames[:1])
    assert np.abs(jaxnerv.upscale(frames[:1]).frames - 10.0).max() <= 2


def test_a_start_does_not_go_with_fitting_or_with_another_task():
    with pytest.raises(InputError, match="--epochs is for fitting"):
        jaxnerv.denoise(CLEAN, epochs=3, inner_steps=True)
    with pytest.raises(InputError, match="--model is for fitting"):
        jaxnerv.denoise(CLEAN, model="nerv", start="denoise")
    with pytest.raises(InputError, match="learned for 'upscale', not for denoise"):
        jaxnerv.denoise(CLEAN, start="upscale")


def test_light_noise_of_the_shared_inputs_gets_better(shared):
    noisy, clean = (np.load(shared / f"inputs/commands/{x}.npy") for x in ("light_noise", "clean"))
    assert psnr(jaxnerv.denoise(noisy).frames, clean) > psnr(noisy, clean) + 2
