import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import open_video, read_video
from jaxnerv.video.raw_format import RawFormat, fps_in
from tests.video.synthetic import error, gradients, noise, to_yuv


@pytest.mark.parametrize("bits", [8, 10])
def test_a_uvg_name_gives_size_format_and_rate(tmp_path, bits):
    path = tmp_path / f"Beauty_48x32_120fps_420_{bits}bit_YUV.yuv"
    with path.open("wb") as file:
        for planes in to_yuv(gradients(), bits=bits):
            chroma = planes[1:].reshape(2, 16, 2, 24, 2).mean(axis=(2, 4))
            file.write(planes[0].tobytes() + np.rint(chroma).astype(planes.dtype).tobytes())
    video = read_video(path)
    assert error(video.frames, gradients()) < 1
    assert video.fps == 120


def test_a_given_format_wins_over_the_name(tmp_path):
    to_yuv(noise()).tofile(tmp_path / "v_16x16_420.yuv")
    raw = RawFormat(size=(48, 32), pixel_format="yuv444p")
    assert error(read_video(tmp_path / "v_16x16_420.yuv", raw=raw).frames, noise()) < 0.5


@pytest.mark.parametrize(
    ("name", "size", "pixel_format", "fps"),
    [
        ("Kimono1_1920x1080_24.yuv", (1920, 1080), "yuv420p", 24),
        ("Tango2_3840x2160_60fps_10bit_420.yuv", (3840, 2160), "yuv420p10le", 60),
        ("clip_444x422_422.yuv", (444, 422), "yuv422p", None),
        ("clip_64x48_yuv444p12le.yuv", (64, 48), "yuv444p12le", None),
    ],
)
def test_usual_names(name, size, pixel_format, fps):
    assert RawFormat().completed_from(name) == RawFormat(size=size, pixel_format=pixel_format)
    assert fps_in(name) == fps


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (None, "unknown size"),
        (RawFormat(size=(10, 10)), "whole number"),
        (RawFormat(size=(640, 480)), "whole number"),
        (RawFormat(size=(16, 16), pixel_format="yuv421"), "not a pixel format"),
    ],
)
def test_a_layout_that_cannot_be_right(tmp_path, raw, message):
    (tmp_path / "v.yuv").write_bytes(bytes(768))
    with pytest.raises(InputError, match=message):
        open_video(tmp_path / "v.yuv", raw=raw)
