"""The tasks from end to end, on one tiny NeRV, and their refusals."""

import json
import logging
from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

import jaxnerv
from jaxnerv import InputError
from jaxnerv.cli import main
from jaxnerv.fit import training as fitting
from jaxnerv.models import MODELS, PRESETS, NeRVConfig
from jaxnerv.restoration.smooth_fill import fill_hidden
from jaxnerv.tasks.denoising import best_average
from jaxnerv.tasks.masks import Mask
from jaxnerv.video import Video, open_video
from jaxnerv.video.pixels import resize
from jaxnerv.video.timing import Timing
from tests.codec.fixtures import LinearConfig, psnr, waves

pytestmark = pytest.mark.optimised

NERV = NeRVConfig(size=(16, 12), strides=(4,), widths=(12,), seed_width=12, stem=24, levels=6)
CLEAN = waves(8, width=16, height=12)


@pytest.fixture(autouse=True)
def models(monkeypatch):
    monkeypatch.setitem(MODELS, "linear", LinearConfig)
    monkeypatch.setitem(PRESETS, "tiny", NERV)


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(fitting, "_steps", lambda *_: pytest.fail("Training began."))


def test_denoising_stops_before_the_noise_is_learned(caplog):
    caplog.set_level(logging.INFO, "jaxnerv")
    grain = np.random.default_rng(0).normal(0, 25, CLEAN.shape)
    still = CLEAN[[0] * 8]
    noisy = np.rint(still + grain).clip(0, 255).astype(np.uint8)
    result = jaxnerv.denoise(noisy, model=NERV, epochs=600)
    assert psnr(result.frames, still) > psnr(noisy, still) + 1.5  # 0.1 if it never stops
    assert "Stopped" in caplog.text


def test_the_held_out_pixels_choose_among_the_versions():
    rng = np.random.default_rng(0)
    noisy = np.uint8(CLEAN + rng.integers(-20, 20, CLEAN.shape))
    held_out = rng.random(CLEAN.shape[:3]) < 0.3
    overfitted = np.where(held_out[..., None], CLEAN + 30, noisy)
    pictures = iter([CLEAN + 35, CLEAN, overfitted, overfitted, overfitted, None])
    np.testing.assert_array_equal(best_average(pictures, noisy, held_out), CLEAN)
    assert list(pictures) == [None]


@pytest.mark.parametrize("model", [NERV, LinearConfig(size=(16, 12))], ids=lambda x: x.name)
def test_inpainting_ignores_what_is_hidden_and_keeps_what_is_not(model):
    hidden = np.zeros(CLEAN.shape[:3], bool)
    for index in range(8):
        hidden[index, 3:9, index : index + 5] = True
    hidden[4] = True
    # A still of noise: only other frames can tell what a hole hides.
    still = np.stack([np.random.default_rng(0).integers(40, 216, (12, 16, 3), np.uint8)] * 8)
    options = {"mask": hidden, "model": model, "epochs": 80}
    black, white = (
        jaxnerv.inpaint(np.where(hidden[..., None], np.uint8(x), still), **options).frames
        for x in (0, 255)
    )
    np.testing.assert_array_equal(black, white)
    np.testing.assert_array_equal(black[~hidden], still[~hidden])
    assert psnr(black, still) > psnr(fill_hidden(still, ~hidden), still) + 6
    assert psnr(black[4:5], still[4:5]) > 22


@pytest.mark.parametrize("form", ["png", "labels", "jpeg", "npy", "rgb", "folder", "larger"])
def test_masks_in_any_form_mark_the_same_pixels(form, tmp_path, capsys):
    hole, flags = np.zeros((12, 16), bool), []
    hole[4:8, 8:] = True
    clip = np.where(hole[..., None], np.uint8(0), CLEAN)
    mask = tmp_path / {"jpeg": "m.jpg", "npy": "m.npy", "rgb": "m.npy", "folder": "m"}.get(
        form, "m.png"
    )
    if form == "npy":
        np.save(mask, hole.astype(np.int64))
    elif form == "rgb":
        np.save(mask, hole[..., None] * np.uint8([200, 0, 0]))
    elif form == "folder":  # one for each frame of the whole video, of which a range is taken
        jaxnerv.write_video(mask, np.float32([~hole, *[hole] * 8])[..., None])
        clip, flags = np.concatenate([clip[:1], clip]), ["--frames", "1:"]
    else:
        drawn = hole.repeat(2, 0).repeat(2, 1) if form == "larger" else hole
        Image.fromarray(np.uint8(drawn) * (1 if form == "labels" else 255)).save(mask, quality=90)
    if form == "larger":
        clip, flags = clip.repeat(2, 1).repeat(2, 2), ["--resize", "16x12"]
    np.save(tmp_path / "in.npy", clip)
    flags += ["-o", str(tmp_path / "out.npy"), "--model=tiny", "--epochs=80", "--json"]
    assert main(["inpaint", str(tmp_path / "in.npy"), "--mask", str(mask), *flags]) == 0
    result = np.load(json.loads(capsys.readouterr().out)["output"])
    assert result[:, hole].sum(-1).min() > 60
    if form == "larger":  # resizing spreads the hole by two pixels
        hole[2:10, 6:] = True
        clip = jaxnerv.read_video(clip, size=(16, 12)).frames
    np.testing.assert_array_equal(result[:, ~hole], clip[-8:, ~hole])


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.eye(5), "is 5x5, but the video is 16x12"),
        (np.ones((12, 16)), "hides everything"),
        (np.zeros((12, 16)), "hides nothing"),
        (np.ones((3, 12, 16)), "has 3 frames, but the video has 8"),
        (np.random.default_rng(0).integers(256, size=(12, 16, 3), dtype="u1"), "not two tones"),
        ("missing.png", "does not exist"),
    ],
)
def test_bad_masks_are_refused_before_training(mask, message, no_training, tmp_path):
    with pytest.raises(InputError, match=message):
        jaxnerv.inpaint(CLEAN, tmp_path / "out.npy", mask=mask)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "form", ["erased", "black on clear", "white on clear", "16 bits", "inverted"]
)
def test_masks_as_image_editors_save_them(form, tmp_path, caplog):
    hole, video = np.zeros((12, 16), bool), open_video(CLEAN)
    hole[4:8, 8:] = True
    picture = np.random.default_rng(0).integers(256, size=(12, 16, 3), dtype=np.uint8)
    drawn = {
        "erased": np.dstack([picture, np.uint8(255) * ~hole]),
        "black on clear": np.dstack([0 * picture, np.uint8(255) * hole]),
        "white on clear": np.dstack([0 * picture + 255, np.uint8(255) * hole]),
        "16 bits": np.uint16(hole),
        "inverted": ~hole,
    }
    Image.fromarray(drawn[form]).save(tmp_path / "m.png")
    mask = Mask(tmp_path / "m.png", video, video, None, invert=form == "inverted")
    np.testing.assert_array_equal(list(mask), [hole] * 8)
    Mask(~hole, video, video, None)
    assert "hides 83% of the video. --invert-mask" in caplog.text


def test_interpolation_beats_blending_across_segments_and_keeps_the_given_frames():
    truth = waves(25, width=16, height=12)
    durations = np.array([1, 1, 2, 1, 1, 1, 1, 1, 3])
    given = Video(truth[::3], Timing.from_durations(durations, Fraction(1, 10)))
    result = jaxnerv.interpolate(given, factor=3, model=NERV, epochs=150, segment_frames=5)
    np.testing.assert_array_equal(result.frames[::3], given.frames)
    seconds = result.timing.ticks * float(result.timing.time_base)
    np.testing.assert_allclose(
        seconds, np.interp(range(27), range(0, 28, 3), np.cumsum([0, *durations]) / 10)
    )
    blended = (2.0 * given.frames[:-1] + given.frames[1:]) / 3
    assert psnr(result.frames[1:25:3], truth[1::3]) > psnr(blended, truth[1::3])


@pytest.mark.parametrize("seconds", [None, 1e-3])
def test_a_moving_texture_is_found_where_it_was_between_the_frames(seconds):
    rng = np.random.default_rng(0)
    texture = sum(resize(rng.integers(110, size=(x, x, 3), dtype="u1"), (72, 48)) for x in (4, 15))
    truth = np.stack([texture[x : x + 33, 2 * x : 2 * x + 47] for x in range(7)])
    result = jaxnerv.interpolate(truth[::3], factor=3, epochs=20, seconds=seconds).frames
    np.testing.assert_array_equal(result[::3], truth[::3])
    inside = np.s_[:, 4:-4, 6:-6]
    scores = [psnr(result[[x]][inside], truth[[x]][inside]) for x in (1, 2, 4, 5)]
    assert scores[0] > 40 > psnr(2 / 3 * truth[:1] + truth[3] / 3, truth[1:2])
    assert (min(scores) > 40) == (seconds is None)


@pytest.mark.parametrize("size", [(1, 1), (3, 700)])
def test_motion_is_fitted_at_any_size(size):
    frames = np.uint8([np.full((*size, 3), 10), np.full((*size, 3), 30)])
    assert np.all(jaxnerv.interpolate(frames, epochs=2).frames[1] == 20)


def test_the_rate_is_raised_by_the_factor(tmp_path):
    jaxnerv.write_video(tmp_path / "in.mkv", CLEAN[:3], fps=10)
    paths = str(tmp_path / "in.mkv"), "-o", str(tmp_path / "out.mkv")
    assert main(["interpolate", *paths, "--model=linear", "--epochs=5", "--factor=4"]) == 0
    written = jaxnerv.info(tmp_path / "out.mkv")
    assert (written.frames, written.fps) == (12, pytest.approx(40))


def test_what_cannot_work_is_refused_before_training(no_training, tmp_path):
    with pytest.raises(InputError, match="one frame"):
        jaxnerv.interpolate(CLEAN[:1])
    with pytest.raises(InputError, match="--factor"):
        jaxnerv.interpolate(CLEAN, factor=1)
    with pytest.raises(InputError, match="not fitted"):
        jaxnerv.denoise(CLEAN, model="cavinr")
    np.save(tmp_path / "a.npy", CLEAN)
    for force in (False, True):
        with pytest.raises(InputError):
            jaxnerv.denoise(tmp_path / "a.npy", tmp_path / "a.npy", force=force)


def test_filling_is_smooth_and_within_the_visible_range():
    ramp = np.broadcast_to(np.uint8(np.arange(31) * 8)[:, None], (1, 17, 31, 3))
    visible = np.ones((1, 17, 31), bool)
    visible[:, 5:11, 12:18] = False
    filled = fill_hidden(ramp * visible[..., None], visible)
    assert np.abs(filled.astype(int) - ramp).max() < 24
    assert np.all(fill_hidden(ramp, ~np.ones_like(visible)) == 128)
