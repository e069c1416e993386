"""What the four commands keep of their input, and how they score against a reference."""

import json
import logging
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

import jaxnerv
from jaxnerv import InputError
from jaxnerv.cli import main
from jaxnerv.fit import training
from jaxnerv.models import MODELS
from jaxnerv.restoration import restorers
from jaxnerv.restoration.smooth_fill import fill_hidden
from jaxnerv.video import Video, open_video
from jaxnerv.video.timing import Timing
from tests.codec.fixtures import LinearConfig, psnr, waves
from tests.video import synthetic

CLEAN = waves(8, width=16, height=12)
LINEAR = "--model=linear --epochs=1"
FILM = Fraction(24000, 1001)


@pytest.fixture(autouse=True)
def desk(monkeypatch, tmp_path):
    """Plain arithmetic takes the place of the starts, which are slow to compile."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(MODELS, "linear", LinearConfig)

    def blend(_, scene, place):
        before, after, share = *scene.frames[int(place) : int(place) + 2], place % 1
        return np.rint((1 - share) * before + share * after).astype(np.uint8)

    def repeat(self, scene, place):
        return scene.frames[int(place)].repeat(self._zoom, 0).repeat(self._zoom, 1)

    monkeypatch.setattr(restorers.Interpolator, "_frame", blend)
    monkeypatch.setattr(restorers.Upscaler, "_frame", repeat)
    np.save("clean.npy", CLEAN)


@pytest.fixture
def command(capsys):
    def run(line, status=0):
        assert main([*line.split(), "--json"]) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out) | {"notices": printed.err}

    return run


def ramp(values):
    return np.broadcast_to(np.uint8(values)[:, None, None, None], (len(values), 12, 16, 3))


@pytest.mark.parametrize(
    ("flags", "count", "rate"),
    [
        ("", 16, 2 * FILM),
        ("--fps 60", 20, 60),
        ("--factor 2.5", 20, Fraction(60000, 1001)),
        ("--factor 3/2", 12, Fraction(36000, 1001)),
    ],
)
def test_film_keeps_its_length_at_any_rate(flags, count, rate, command):
    jaxnerv.write_video("film.mp4", CLEAN, fps=FILM)
    assert "notice" not in command(f"interpolate film.mp4 -o out.mp4 {flags}")["notices"]
    timing = open_video("out.mp4").timing()
    assert timing == Timing.constant(count, rate)
    assert timing.seconds == pytest.approx(8 / FILM, abs=5e-4)


@pytest.mark.parametrize("flags", ["", f"{LINEAR} --segment-frames=3"])
def test_frames_are_drawn_at_any_place(flags, command):
    np.save("in.npy", ramp(range(0, 200, 25)))
    command(f"interpolate in.npy -o out.npy --factor 2.5 {flags}")
    result, truth = np.load("out.npy"), ramp(np.minimum(range(0, 200, 10), 175))
    np.testing.assert_allclose(result, truth, atol=2)
    np.testing.assert_array_equal(result[[0, 5, 10, 15, 18, 19]], truth[[0, 5, 10, 15, 18, 19]])


@pytest.mark.parametrize(
    "task",
    [f"denoise {LINEAR}", f"inpaint --mask mask.npy {LINEAR}", "interpolate", "upscale"],
    ids=lambda x: x.split()[0],
)
def test_sound_length_and_pixel_aspect_are_kept(task, command):
    np.save("mask.npy", np.eye(12, 16))
    with av.open("in.mp4", "w") as container:
        picture = synthetic.add_video(container, CLEAN, sample_aspect_ratio=Fraction(4, 3))
        synthetic.mux_silence(container, container.add_stream("aac", 16000))
        synthetic.mux_video(container, picture, CLEAN)
    command(f"{task} in.mp4 -o out.mp4")
    given, written = open_video("in.mp4"), open_video("out.mp4")
    assert (written.pixel_aspect, written.timing().seconds) == (Fraction(4, 3), 8 / 25)
    packets = [[x.data for x in video.sound[0].packets()] for video in (given, written)]
    assert packets[0] == packets[1] != []
    command(f"{task} in.mp4 -o silent.mp4 --no-audio")
    assert not open_video("silent.mp4").has_audio


def test_a_guessed_rate_gets_a_notice_and_a_flag(command):
    jaxnerv.write_video("frames/", CLEAN)
    notices = command("interpolate frames -o guessed.mp4")["notices"]
    assert notices.count("Assuming 25 frames per second; --input-fps") == 1
    assert "notice" not in command("interpolate frames -o told.mp4 --input-fps 30")["notices"]
    assert [jaxnerv.info(x).fps for x in ("guessed.mp4", "told.mp4")] == [50, 60]


@pytest.mark.parametrize("flags", ["", LINEAR])
def test_animation_on_twos_gets_a_notice_and_is_evened_on_request(flags, command):
    np.save("twos.npy", ramp(np.repeat([0, 40, 80, 120], 2)))
    assert "frames repeat" in command(f"interpolate twos.npy -o plain.npy {flags}")["notices"]
    said = command(f"interpolate twos.npy -o even.npy --even-out {flags}")["notices"]
    assert "frames repeat" not in said
    np.testing.assert_allclose(
        np.load("even.npy"), ramp(np.minimum(range(0, 160, 10), 120)), atol=2
    )


def test_pulldown_is_evened_at_its_own_rate_and_a_still_stays_still():
    pictures = np.arange(12).repeat([1, 1, 1, 2] * 3)
    given = ramp([*20 * pictures, *[240] * 10, 0])
    result = jaxnerv.interpolate(given, factor=1, even_out=True).frames
    np.testing.assert_array_equal(result, ramp([*range(0, 240, 16), *[240] * 10, 0]))


@pytest.mark.parametrize("matrix", ["bt709", "bt601"])
def test_untagged_hd_plays_in_its_own_colours(matrix, command):
    green = np.broadcast_to(np.uint8([30, 200, 30]), (2, 16, 1280, 3))
    synthetic.encode_planes("in.mkv", synthetic.to_yuv(green, matrix), pix_fmt="yuv444p")
    flags = "--matrix bt601" * (matrix == "bt601")
    notices = command(f"interpolate in.mkv -o out.mp4 {flags}")["notices"]
    assert notices.count("Assuming BT.709") == (not flags)
    np.testing.assert_allclose(jaxnerv.read_video("out.mp4").frames[::2], green, atol=2)


def test_wide_gamut_colours_are_converted(command):
    stored = np.broadcast_to(np.uint8([110, 160, 90]), CLEAN.shape)
    tags = {"colorspace": 9, "color_primaries": 9, "color_trc": 1}
    synthetic.encode_planes("in.mkv", synthetic.to_yuv(stored, "bt2020"), pix_fmt="yuv444p", **tags)
    assert "converted to 8-bit BT.709" in command("interpolate in.mkv -o out.mp4")["notices"]
    given, written = (jaxnerv.read_video(x).frames[0] for x in ("in.mkv", "out.mp4"))
    assert synthetic.error(written, given) < 2 < 10 < synthetic.error(written, stored[0])


def test_an_odd_size_in_an_mp4_gets_a_notice(command):
    np.save("odd.npy", CLEAN[:, :11, :15])
    notices = command("interpolate odd.npy -o out.mp4")["notices"]
    assert "QuickTime does not play" in notices
    assert "--resize to get even sides, such as 16x12" in notices
    assert "QuickTime" not in command("interpolate odd.npy -o even.mp4 --resize 16x12")["notices"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--factor 2 --fps 60", "not both"),
        ("--factor two", "no factor"),
        ("--factor 0.5", "above 1"),
        ("--fps 0", "positive"),
        ("--fps 9999", "over 64 times"),
        ("--input-fps fast", "no frame rate"),
        ("--cpu-devices 2 --seconds 5", "uses one device"),
        (f"--cpu-devices 2 {LINEAR}", "uses one device"),
        ("--reference clean.npy", "has 8 frames, but the output has 16"),
        ("--reference clean.npy --fps 25", "No frame is new"),
    ],
)
def test_interpolation_refuses_what_makes_no_sense(flags, message, command):
    assert message in command(f"interpolate clean.npy -o out.npy {flags}", status=1)


def test_a_flag_for_networks_gets_a_notice_without_one(command):
    notices = command("interpolate clean.npy -o out.npy --seed 1 --cpu-devices 8")["notices"]
    assert "--seed has no effect" in notices


@pytest.mark.parametrize("flags", ["", "--frames 2:6", "--resize 8x6"])
def test_denoising_is_scored_against_its_input(flags, command):
    np.save("noisy.npy", CLEAN ^ synthetic.noise(8, 16, 12) // 32)
    result = command(f"denoise noisy.npy -o out.npy --reference clean.npy {LINEAR} {flags}")
    reading = {"frames": slice(2, 6) if "frames" in flags else None}
    reading["size"] = (8, 6) if "resize" in flags else None
    clean, noisy = (jaxnerv.read_video(f"{x}.npy", **reading).frames for x in ("clean", "noisy"))
    for name, frames in (("before", noisy), ("after", np.load("out.npy"))):
        assert result[f"psnr_{name}"] == pytest.approx(psnr(frames, clean), abs=1e-3)
    assert result["ssim_before"] == pytest.approx(jaxnerv.compare(clean, noisy).ssim, abs=1e-5)
    assert {"output", "seconds"} < result.keys()


def test_inpainting_is_scored_against_the_smooth_fill_and_inside_the_holes(command):
    holes = np.zeros(CLEAN.shape[:3], bool)
    holes[1:, 3:9, 4:10] = True
    np.save("mask.npy", holes)
    result = command(f"inpaint clean.npy -o out.npy --mask mask.npy --reference clean.npy {LINEAR}")
    for name, frames in (("before", fill_hidden(CLEAN, ~holes)), ("after", np.load("out.npy"))):
        inside = psnr(frames[1:, 3:9, 4:10], CLEAN[1:, 3:9, 4:10])
        assert result[f"hole_psnr_{name}"] == pytest.approx(inside, abs=1e-3)
        outside = 7 * (psnr(frames[1:], CLEAN[1:])) / 8 + 100 / 8
        assert result[f"psnr_{name}"] == pytest.approx(outside, abs=1e-3)


def test_upscaling_is_scored_against_lanczos(capsys):
    assert (
        main(["upscale", "clean.npy", "-o", "out.npy", "--resize=8x6", "--reference=clean.npy"])
        == 0
    )
    small = jaxnerv.read_video(CLEAN, size=(8, 6)).frames
    lanczos = np.stack([Image.fromarray(x).resize((16, 12), Image.LANCZOS) for x in small])
    before, after = psnr(lanczos, CLEAN), psnr(np.load("out.npy"), CLEAN)
    assert f"PSNR: {before:.2f} dB before, {after:.2f} dB after." in capsys.readouterr().out


@pytest.mark.parametrize(("length", "first"), [(10, 0), (12, 0), (10, 1), (12, 2)])
def test_interpolation_is_scored_on_its_new_frames_alone(length, first, caplog):
    caplog.set_level(logging.INFO, "jaxnerv")
    truth = waves(length, width=16, height=12)
    result = jaxnerv.interpolate(truth[::3], factor=3, frames=slice(first, None), reference=truth)
    assert isinstance(result, Video)
    new = np.array([x for x in range(3 * first, 9) if x % 3])
    nearest = truth[(new + 1) // 3 * 3]
    before, after = (psnr(x, truth[new]) for x in (nearest, result.frames[new - 3 * first]))
    assert f"PSNR: {before:.2f} dB before, {after:.2f} dB after." in caplog.text


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (CLEAN[:7], "has 7 frames, but the output has 8"),
        (CLEAN[:, :6], "is 16x6, but the output is 16x12"),
        ("missing.npy", "does not exist"),
        ("clean.npy", "is the input"),
    ],
)
def test_an_unfit_reference_is_refused_before_any_work(reference, message, monkeypatch):
    monkeypatch.setattr(training, "_steps", lambda *_: pytest.fail("Training began."))
    with pytest.raises(InputError, match=message):
        jaxnerv.denoise(CLEAN, "clean.npy", reference=reference, force=True)


def test_a_crop_takes_the_same_part_of_the_mask_and_the_reference(command):
    hole, middle = np.zeros(CLEAN.shape[1:3], bool), np.s_[:, 3:9, 4:12]
    hole[4:6, 2:7] = True
    np.save("mask.npy", hole)
    np.save("damaged.npy", CLEAN * ~hole[..., None])
    flags = f"--mask mask.npy --reference clean.npy --crop 8x6 {LINEAR}"
    result, made = command(f"inpaint damaged.npy -o out.npy {flags}"), np.load("out.npy")
    np.testing.assert_array_equal(made[:, ~hole[middle[1:]]], CLEAN[middle][:, ~hole[middle[1:]]])
    inside = psnr(made[:, 1:3, :3], CLEAN[:, 4:6, 4:7])
    assert result["hole_psnr_after"] == pytest.approx(inside, abs=1e-3)


def test_a_crop_grows_with_an_enlarged_reference(command):
    np.save("large.npy", CLEAN.repeat(2, 1).repeat(2, 2))
    line = "upscale clean.npy -o out.npy --reference large.npy --crop"
    assert "odd number" in command(f"{line} 7x6", status=1)
    assert command(f"{line} 8x6")["psnr_after"] == pytest.approx(100)
    np.testing.assert_array_equal(np.load("out.npy")[:, ::2, ::2], CLEAN[:, 3:9, 4:12])


@pytest.mark.parametrize("task", ["interpolate", f"denoise {LINEAR}"])
def test_a_crop_gives_what_cropped_frames_give(task, command):
    np.save("middle.npy", CLEAN[:, 3:9, 4:12])
    command(f"{task} clean.npy -o a.npy --crop 8x6")
    command(f"{task} middle.npy -o b.npy")
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
