import json
import os
import sys
from fractions import Fraction

import av
import numpy as np
import pytest

from jaxnerv.cli import encode, main
from jaxnerv.video import read_video
from tests.codec.fixtures import GOLDEN, psnr, waves


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments, status=0):
        assert main([name, "--json", *map(str, arguments)]) == status
        printed = capsys.readouterr()
        return (printed.out if status else json.loads(printed.out)), printed.err

    return run


def write_movie_with_sound(path, frames, milliseconds):
    with path.open("wb") as file, av.open(file, "w", "matroska") as container:
        video, sound = container.add_stream("ffv1"), container.add_stream("pcm_u8", 8000)
        video.height, video.width, video.pix_fmt = *frames.shape[1:3], "bgr0"
        video.time_base = video.codec_context.time_base = Fraction(1, 1000)
        for pixels, time in zip(frames, milliseconds, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = time
            container.mux(video.encode(frame))
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 16), np.uint8), "u8", "stereo")
        silence.sample_rate, silence.pts = 8000, 0
        container.mux([*video.encode(None), *sound.encode(silence), *sound.encode(None)])


def test_a_prime_sized_variable_rate_movie_makes_the_round_trip(command, tmp_path):
    frames, source, stored = waves(4, width=17, height=23), "-é 5%d: a.mkv", "{b} 100%.nerv"
    write_movie_with_sound(tmp_path / source, frames, [0, 40, 130, 150])
    flags = "--params", "8k", "--epochs", 60, "--bits", 12
    report, messages = command("encode", "-o", stored, *flags, "--", source)
    for expected in ("Expected time", "audio", "larger than the input"):
        assert expected in messages
    assert report["values"] == pytest.approx(8000, rel=0.1)
    assert report["bytes"] == (tmp_path / stored).stat().st_size
    assert stored in encode.summary(report)

    command("decode", stored, "-o", "back.npy")
    assert 30 < report["psnr"] == pytest.approx(psnr(np.load("back.npy"), frames), abs=1e-3)
    scores, _ = command("compare", "--", source, stored)
    assert scores["ms_ssim"] == pytest.approx(report["ms_ssim"], abs=1e-6)

    command("decode", stored, "-o", "back.mp4")
    with av.open("back.mp4") as container:
        assert [round(1000 * x.time) for x in container.decode(video=0)] == [0, 40, 130, 150]
    for name in (stored, "back.mp4"):
        described, _ = command("info", name)
        assert [described[x] for x in ("frames", "width", "height", "fps")] == [4, 17, 23, 20]


def test_one_raw_frame_is_encoded_with_the_flags_that_describe_it(command, tmp_path):
    (tmp_path / "grey.yuv").write_bytes(waves(3, width=34, height=46)[..., 0].tobytes())
    flags = "--raw-size", "34x46", "--raw-format", "gray", "--frames", "2:", "--resize", "17x23"
    budget = "--params", "2k", "--epochs", 200, "--fps", "30000/1001"
    report, _ = command("encode", "grey.yuv", "-o", "a.nerv", *flags, *budget)
    assert (report["frames"], report["width"], report["height"]) == (1, 17, 23)
    assert report["psnr"] > 30
    assert command("info", "a.nerv")[0]["fps"] == 30000 / 1001
    assert command("compare", "grey.yuv", "a.nerv", *flags)[0]["psnr"] == pytest.approx(
        report["psnr"]
    )


def test_decode_writes_a_range_and_needs_force_to_replace(command):
    arguments = "decode", GOLDEN / "nerv.nerv", "-o", "frames/", "--frames", "2:4"
    assert command(*arguments)[0]["frames"] == 2
    difference = read_video("frames").frames.astype(int) - np.load(GOLDEN / "nerv.npy")[2:4]
    assert np.abs(difference).max() <= 1
    assert "--force" in command(*arguments, status=1)[1]
    assert command(*arguments, "--force")[0]["frames"] == 2


def test_info_gives_the_size_as_displayed(capsys):
    assert main(["info", str(GOLDEN / "nerv.nerv")]) == 0
    printed = capsys.readouterr().out
    assert "5 frames of 17x11" in printed
    assert "2 segments" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("encode missing.mp4 -o a.nerv", "does not exist"),
        ("encode notes.txt -o a.nerv", "notes.txt"),
        ("encode notes.txt -o a.nerv --frames 5", "START:STOP"),
        ("encode notes.txt -o a.nerv --fps 1/0", "no frame rate"),
        ("encode notes.txt -o a.nerv --params many", "no count"),
        ("decode notes.txt -o a.mp4", "not a .nerv"),
        ("decode missing.nerv -o a.mp4", "does not exist"),
        ("decode . -o a.mp4", "not a file"),
        ("decode good.nerv -o good.nerv --force", "is the input"),
        ("decode good.nerv -o a.avi", "Cannot write .avi"),
        ("decode good.nerv -o a.mp4 --frames 7:9", "within 0:5"),
        ("info missing.nerv", "does not exist"),
        ("compare good.nerv missing.mp4", "does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(command, tmp_path, arguments, message):
    (tmp_path / "notes.txt").write_text("Not a video.")
    (tmp_path / "good.nerv").write_bytes((GOLDEN / "nerv.nerv").read_bytes())
    printed, messages = command(*arguments.split(), status=1)
    assert (printed, len(messages.splitlines())) == ("", 1)
    assert message in messages
    assert sorted(x.name for x in tmp_path.iterdir()) == ["good.nerv", "notes.txt"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_clock_starts_with_the_process_only_if_that_is_the_command(monkeypatch):
    assert encode._age_of_command() == 0
    monkeypatch.setattr(sys, "argv", ["jaxnerv", "encode"])
    assert encode._age_of_command() > os.times().user / os.cpu_count() > 0


@pytest.mark.parametrize(
    ("size", "is_distorted"), [("24", False), ("24x16", False), ("16x24", True)]
)
def test_a_size_that_distorts_gets_a_notice(tmp_path, capsys, size, is_distorted):
    np.save(tmp_path / "a.npy", np.zeros((1, 32, 48, 3), np.uint8))
    np.save(tmp_path / "b.npy", np.zeros((1, 24, 16, 3) if is_distorted else (1, 16, 24, 3), "u1"))
    assert (
        main(["compare", str(tmp_path / "a.npy"), str(tmp_path / "b.npy"), "--resize", size]) == 0
    )
    assert ("--resize 24 would keep it" in capsys.readouterr().err) == is_distorted
