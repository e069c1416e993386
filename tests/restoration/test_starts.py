"""The tasks with a start, on a clip that none was trained on."""

import dataclasses
import logging

import jax
import numpy as np
import pytest
from PIL import Image

import jaxnerv
from jaxnerv import InputError
from jaxnerv.data.datasets import sample_clip
from jaxnerv.restoration import damage
from jaxnerv.restoration.objective import first_start
from jaxnerv.restoration.restorers import RESTORERS
from jaxnerv.restoration.smooth_fill import fill_hidden
from jaxnerv.restoration.starts import FORMAT, TaskStart, load_task_start, save_task_start
from jaxnerv.restoration.table import TASKS
from tests.codec.fixtures import psnr

BUNNY = jaxnerv.read_video(sample_clip(), frames=slice(20)).frames
PAN = np.stack([x[120 + t : 181 + t, 3 * t : 91 + 3 * t] for t, x in enumerate(BUNNY)])
CLEAN = PAN[:8]
HOLE = np.zeros(CLEAN.shape[1:3], bool)
HOLE[24:38, 40:54] = True


@pytest.fixture(scope="module")
def starts(tmp_path_factory):
    """For tasks that ship none, a start of zeros, which gives the mean of the aligned views."""
    found = FORMAT.shipped()
    for task in RESTORERS.keys() - found.keys():
        shape = dataclasses.replace(TASKS[task].shape, widths=(4, 4, 4))
        blank = jax.eval_shape(lambda shape=shape: first_start(jax.random.key(0), shape))
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), blank)
        found[task] = tmp_path_factory.mktemp("starts") / task
        save_task_start(found[task], TaskStart(task=task, shape=shape, start=blank))
    return found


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


def test_a_hole_is_filled_from_other_frames_whatever_it_holds(starts):
    clean = np.stack([BUNNY[0, 120:181, 5 * t : 91 + 5 * t] for t in range(8)])
    black, white = (
        jaxnerv.inpaint(
            np.where(HOLE[..., None], np.uint8(x), clean), mask=HOLE, start=starts["inpaint"]
        ).frames
        for x in (0, 255)
    )
    np.testing.assert_array_equal(black, white)
    np.testing.assert_array_equal(black[:, ~HOLE], clean[:, ~HOLE])
    smooth = fill_hidden(clean, np.stack([~HOLE] * len(clean)))
    assert psnr(black, clean) > psnr(smooth, clean) + 2


def test_a_wholly_hidden_frame_is_drawn_from_its_neighbours(starts):
    still, hidden = CLEAN[[0] * 5], np.zeros((5, *HOLE.shape), bool)
    hidden[2] = True
    assert (
        psnr(jaxnerv.inpaint(still, mask=hidden, start=starts["inpaint"]).frames[2:3], still[:1])
        > psnr(0 * still[:1] + 128, still[:1]) + 10
    )


def test_new_frames_follow_the_motion_and_repeat_at_a_cut(starts):
    made = jaxnerv.interpolate(CLEAN[::2], start=starts["interpolate"]).frames
    blended = CLEAN[:-2:2] / 2 + CLEAN[2::2] / 2
    assert psnr(made[1:-1:2], CLEAN[1:-1:2]) > psnr(blended, CLEAN[1:-1:2]) + 4
    given = np.concatenate([CLEAN[:3], BUNNY[:3, 10:71, 200:291]])
    made = jaxnerv.interpolate(given, start=starts["interpolate"]).frames
    assert [np.array_equal(made[2 * x + 1], given[x]) for x in range(5)] == [0, 0, 1, 0, 0]


@pytest.mark.parametrize("factor", [2, 3])
def test_upscaling_corrects_lanczos(factor, starts):
    truth = BUNNY[:1, : 61 * factor, : 91 * factor]
    small = damage.shrunk(truth, factor, "bicubic")
    size = truth.shape[2:0:-1]
    lanczos = np.stack([Image.fromarray(x).resize(size, Image.Resampling.LANCZOS) for x in small])
    assert psnr(jaxnerv.upscale(small, factor=factor, start=starts["upscale"]).frames, lanczos) > 45


@pytest.mark.parametrize("task", RESTORERS)
def test_a_frame_is_the_same_wherever_the_video_is_cut(task, starts):
    restore = RESTORERS[task](load_task_start(task, starts[task]))
    frames = damage.with_white_noise(np.random.default_rng(0), np.concatenate([PAN, PAN[::-1]]), 9)
    holes, share = [HOLE] * len(frames), 0.25 * (task == "interpolate")
    for index in (0, 18):
        *_, whole = restore(frames, np.arange(max(index - 1, 0), index + 1) + share, holes)
        first = max(index - restore.reach, 0)
        part = slice(first, index + bool(share) + restore.reach + 1)
        (alone,) = restore(frames[part], [index - first + share], holes[part])
        np.testing.assert_array_equal(alone, whole)


def test_the_smallest_frames_are_taken(starts):
    frames = np.uint8([np.full((1, 2, 3), 10), np.full((1, 2, 3), 30)])
    np.testing.assert_array_equal(jaxnerv.denoise(frames[:1]).frames, frames[:1])
    assert np.abs(jaxnerv.upscale(frames[:1], start=starts["upscale"]).frames - 10.0).max() <= 2


def test_a_start_does_not_go_with_fitting_or_with_another_task(starts):
    with pytest.raises(InputError, match="--epochs is for fitting"):
        jaxnerv.denoise(CLEAN, epochs=3, inner_steps=True)
    with pytest.raises(InputError, match="--model is for fitting"):
        jaxnerv.denoise(CLEAN, model="nerv", start="denoise")
    with pytest.raises(InputError, match="learned for 'upscale', not for denoise"):
        jaxnerv.denoise(CLEAN, start=starts["upscale"])
    with pytest.raises(InputError, match="No start for inpaint"):
        jaxnerv.inpaint(CLEAN, mask=HOLE, inner_steps=True)


def test_light_noise_of_the_shared_inputs_gets_better(shared):
    noisy, clean = (np.load(shared / f"inputs/commands/{x}.npy") for x in ("light_noise", "clean"))
    assert psnr(jaxnerv.denoise(noisy).frames, clean) > psnr(noisy, clean) + 2
