import itertools
import subprocess
import sys
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image, ImageSequence

from jaxnerv.errors import InputError
from jaxnerv.video import Video, open_video, read_video, write_video
from jaxnerv.video.timing import Timing
from tests.video.synthetic import error, gradients, noise, seconds, to_yuv

MOVIES = ["v.mp4", "v.mkv", "v.webm"]
OUTPUTS = [*MOVIES, "v.gif", "v.npy", "frames"]
UNEVEN = Timing([0, 3, 10, 12, 40, 43], Fraction(1, 100), 9)


@pytest.mark.parametrize("name", MOVIES)
@pytest.mark.parametrize("size", [(48, 32), (47, 61)])
def test_movies_keep_pixels_timing_and_aspect_in_a_form_that_players_take(tmp_path, name, size):
    video = Video(gradients(6, *size), UNEVEN, Fraction(32, 27))
    write_video(tmp_path / name, video)
    again = read_video(tmp_path / name)
    assert error(again.frames, video.frames) < 1.2
    assert (again.timing, again.pixel_aspect) == (UNEVEN, video.pixel_aspect)
    with av.open(tmp_path / name) as container:
        stream = container.streams.video[0]
        assert (stream.pix_fmt, stream.width, stream.height) == ("yuv420p", *size)
        tags = stream.colorspace, stream.color_primaries, stream.color_trc, stream.color_range
        assert tags == (1, 1, 1, 1)
        assert "title" not in stream.metadata


@pytest.mark.parametrize("name", MOVIES)
@pytest.mark.parametrize("fps", [Fraction(30000, 1001), 120, 0.5])
@pytest.mark.parametrize("count", [1, 9])
def test_constant_rates_are_exact(tmp_path, name, fps, count):
    write_video(tmp_path / name, iter(gradients(count, 16, 16)), fps=fps)
    assert open_video(tmp_path / name).timing() == Timing.constant(count, fps)


def test_mp4_keeps_times_finer_than_a_millisecond(tmp_path):
    timing = Timing([0, 29281, 32281, 35282], Fraction(1, 90000), 3001)
    write_video(tmp_path / "v.mp4", gradients(), timing=timing)
    with av.open(tmp_path / "v.mp4") as container:
        assert [frame.pts * frame.time_base for frame in container.decode()] == seconds(timing)


@pytest.mark.parametrize("colour", [(200, 30, 60), (0, 0, 0), (255, 255, 255), (20, 220, 90)])
def test_stored_colours_are_bt709(tmp_path, colour):
    frames = np.full((1, 16, 16, 3), colour, np.uint8)
    write_video(tmp_path / "v.mp4", frames)
    with av.open(tmp_path / "v.mp4") as container:
        stored = [bytes(plane)[0] for plane in next(container.decode()).planes]
    assert np.abs(to_yuv(frames, "bt709")[0, :, 0, 0] - np.array(stored)).max() <= 1


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("size", [(1, 1), (2, 2), (3, 17)])
def test_tiny_frames(tmp_path, name, size):
    frames = np.full((2, size[1], size[0], 3), (200, 90, 30), np.uint8)
    write_video(tmp_path / name, frames)
    assert error(read_video(tmp_path / name).frames, frames) < 2


def test_npy_and_png_are_lossless(tmp_path):
    write_video(tmp_path / "v.npy", iter(noise(11) / 255))
    write_video(f"{tmp_path}/run.1/", noise(11))
    assert np.array_equal(np.load(tmp_path / "v.npy"), noise(11))
    images = [np.array(Image.open(path)) for path in sorted((tmp_path / "run.1").iterdir())]
    assert np.array_equal(images, noise(11))


def test_gif_keeps_colours_delays_and_repeated_frames(tmp_path):
    frames = gradients(6)[[0, 1, 1, 3, 4, 5]] // 32 * 32
    write_video(tmp_path / "v.gif", frames, timing=UNEVEN)
    with Image.open(tmp_path / "v.gif") as gif:
        pages = [
            (np.array(p.convert("RGB")), p.info["duration"]) for p in ImageSequence.Iterator(gif)
        ]
    assert np.array_equal([pixels for pixels, _ in pages], frames)
    assert [delay for _, delay in pages] == [30, 70, 20, 280, 30, 90]


def test_a_gif_too_fast_is_slowed_rather_than_thinned(tmp_path, caplog):
    write_video(tmp_path / "v.gif", gradients(5), fps=120)
    assert open_video(tmp_path / "v.gif").timing() == Timing.constant(5, 50)
    assert caplog.text.count("at most 50") == 1


@pytest.mark.parametrize("name", OUTPUTS)
def test_an_interrupted_write_leaves_the_old_output(tmp_path, name):
    def interrupted():
        yield from noise()
        raise KeyboardInterrupt

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    write_video(tmp_path / name, gradients(2))
    before = contents()
    with pytest.raises(InputError, match="--force"):
        write_video(tmp_path / name, noise())
    with pytest.raises(KeyboardInterrupt):
        write_video(tmp_path / name, interrupted(), force=True)
    assert contents() == before


def test_force_on_a_folder_replaces_only_earlier_frames(tmp_path):
    write_video(tmp_path, noise(5))
    (tmp_path / "holiday.png").write_text("mine")
    write_video(tmp_path, gradients(2), force=True)
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == ["frame_000000.png", "frame_000001.png", "holiday.png"]
    assert np.array_equal(read_video(tmp_path).frames, gradients(2))


@pytest.mark.parametrize(
    ("name", "frames", "options", "message"),
    [
        ("v.avi", noise(), {}, "Use .mp4"),
        ("v.mp4", [], {}, "no frames"),
        ("v.mp4", [noise()[0], noise(1, 16, 16)[0]], {}, "frame 1 is 16x16"),
        ("v.mp4", noise(5), {"timing": UNEVEN}, "6 timestamps but 5"),
        ("v.mp4", itertools.repeat(noise()[0]), {"timing": UNEVEN}, "6 timestamps but more"),
        ("v.mp4", noise(6), {"timing": UNEVEN, "fps": 5}, "one of them"),
        ("v.mp4", noise(), {"fps": 0}, "positive"),
        ("v.mp4", noise(), {"pixel_aspect": -1}, "positive"),
    ],
)
def test_mistakes_leave_nothing_behind(tmp_path, name, frames, options, message):
    with pytest.raises(InputError, match=message):
        write_video(tmp_path / name, frames, **options)
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_up_mid_write(tmp_path):
    pytest.importorskip("resource")
    code = f"""
import resource, numpy as np
from jaxnerv.errors import InputError
from jaxnerv.video import write_video
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for name in {OUTPUTS}:
    try:
        write_video({str(tmp_path)!r} + "/" + name, np.random.rand(3, 64, 64, 3))
    except InputError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, text=True)
    assert run.stderr == ""
    assert run.stdout.count("file too large") == len(OUTPUTS)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm", ".gif"])
def test_a_rate_beyond_the_format_is_refused_and_leaves_nothing(tmp_path, suffix):
    with pytest.raises(InputError, match="cannot hold"):
        write_video(tmp_path / f"a{suffix}", np.zeros((3, 16, 16, 3), np.uint8), fps=1e12)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "matrix", "bits"), [("v_444.yuv", "bt601", 8), ("v_bt709_444_10b.yuv", "bt709", 10)]
)
def test_a_yuv_holds_what_its_name_says(tmp_path, name, matrix, bits):
    write_video(tmp_path / name, noise())
    expected = to_yuv(noise(), matrix, bits=bits)
    assert error(np.fromfile(tmp_path / name, expected.dtype), expected.ravel()) < 0.1 * bits - 0.3
    with pytest.raises(InputError, match="frames of 48x32"):
        write_video(tmp_path / "v_64x48.yuv", noise())


def test_y4m_goes_to_a_file_or_to_standard_output(tmp_path, capfdbinary):
    frames, options = gradients(3, 47, 31), {"fps": Fraction(30000, 1001), "pixel_aspect": 2}
    write_video(tmp_path / "v.y4m", frames, **options)
    video = read_video(tmp_path / "v.y4m")
    assert error(video.frames, frames) < 1.5
    assert (video.timing.rate, video.pixel_aspect) == tuple(options.values())
    write_video("-", frames, **options)
    assert capfdbinary.readouterr().out == (tmp_path / "v.y4m").read_bytes()


def test_a_png_holds_one_frame(tmp_path):
    with pytest.raises(InputError, match="one frame"):
        write_video(tmp_path / "v.png", noise(2))
    write_video(tmp_path / "v.png", noise(1))
    assert np.array_equal(read_video(tmp_path / "v.png").frames, noise(1))
