import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import open_video, raw_names, read_video, write_video
from jaxnerv.video.raw_format import RawFormat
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
        ("a_64x48_25fps_10b.yuv", (64, 48), "yuv420p10le", 25),
        ("a_64x48p50_8b_444.yuv", (64, 48), "yuv444p", 50),
        ("a_64x48_29.97.yuv", (64, 48), "yuv420p", 29.97),
        ("a_64x48_5994fps_P420.yuv", (64, 48), "yuv420p", 59.94),
        ("a_64x48_23976.yuv", (64, 48), "yuv420p", 23.976),
        ("a-64x48@12.5-NV21.yuv", (64, 48), "nv21", 12.5),
        ("a_64x48_p010.yuv", (64, 48), "p010le", None),
        ("a_64x48_UYVY_60Hz.yuv", (64, 48), "uyvy422", 60),
        ("a_64x48_gray16be.yuv", (64, 48), "gray16be", None),
        ("a_64x48_grey_12bit.yuv", (64, 48), "gray12le", None),
        ("a_64x48_yuvj422p.yuv", (64, 48), "yuvj422p", None),
        ("a_64x48_i444.yuv", (64, 48), "yuv444p", None),
        ("greyhound_2020_64x48_001.yuv", (64, 48), "yuv420p", None),
        ("mono_lake_64x48_420.yuv", (64, 48), "yuv420p", None),
        ("videoSRC01_1920x1080_30.yuv", (1920, 1080), "yuv420p", 30),
        ("park_joy_1080p50.yuv", (1920, 1080), "yuv420p", 50),
        ("Kimono1_fps24_64x48.yuv", (64, 48), "yuv420p", 24),
        ("a_64x48_444_fps_30.yuv", (64, 48), "yuv444p", 30),
        ("a 64x48 50 fps 422.yuv", (64, 48), "yuv422p", 50),
        ("akiyo_qcif.yuv", (176, 144), "yuv420p", None),
        ("crew_4cif_60.yuv", (704, 576), "yuv420p", 60),
        ("pacific.yuv", None, "yuv420p", None),
    ],
)
def test_usual_names(name, size, pixel_format, fps):
    assert RawFormat().completed_from(name) == RawFormat(size=size, pixel_format=pixel_format)
    assert raw_names.parse(name).fps == pytest.approx(fps, abs=0.001)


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


def test_the_matrix_comes_from_the_name_or_is_given(tmp_path):
    for name in ("a_48x32_120_709_444.yuv", "a_48x32_444.yuv"):
        to_yuv(noise(), "bt709").tofile(tmp_path / name)
    named = read_video(tmp_path / "a_48x32_120_709_444.yuv")
    assert error(named.frames, noise()) < 0.5 and named.fps == 120
    assert error(read_video(tmp_path / name).frames, noise()) > 5
    assert error(read_video(tmp_path / name, raw=RawFormat(matrix="bt709")).frames, noise()) < 0.5


@pytest.mark.parametrize("layout", ["i420", "nv12", "nv21", "yv12"])
def test_orders_of_chroma(tmp_path, layout):
    with (tmp_path / f"a_48x32_{layout}.yuv").open("wb") as file:
        for luma, *chroma in to_yuv(gradients()):
            ordered = np.array(chroma)[:: -1 if layout in ("nv21", "yv12") else 1, ::2, ::2]
            file.write(luma.tobytes() + np.stack(ordered, -("nv" in layout)).tobytes())
    assert error(read_video(file.name).frames, gradients()) < 2


def test_ten_bits_are_recognised_where_the_name_is_silent(tmp_path, caplog):
    to_yuv(noise(), bits=10).tofile(tmp_path / "a_48x32_444.yuv")
    assert error(read_video(tmp_path / "a_48x32_444.yuv").frames, noise()) < 0.5
    assert "assuming yuv444p10le" in caplog.text


def test_twelve_bits_in_16_bit_grey(tmp_path):
    grey = noise()[..., :1]
    np.rint(grey / 255 * 4095).astype("<u2").tofile(tmp_path / "a_48x32_gray16le.yuv")
    assert np.array_equal(read_video(tmp_path / "a_48x32_gray16le.yuv").frames, grey.repeat(3, -1))


@pytest.mark.parametrize(
    ("size", "pixel_format"),
    [((1, 8), "bayer_rggb8"), ((8, 1), "bayer_bggr16le"), ((2, 2), "yaf32le")],
)
def test_pixels_on_which_ffmpeg_would_end_the_process(tmp_path, size, pixel_format):
    (tmp_path / "v.yuv").write_bytes(bytes(64))
    with pytest.raises(InputError, match=r"Bayer pattern|cannot be converted"):
        read_video(tmp_path / "v.yuv", raw=RawFormat(size=size, pixel_format=pixel_format))


@pytest.mark.parametrize(
    ("name", "message"), [("v_411_10bit.yuv", "no pixel format"), ("v\0.yuv", "can be named")]
)
def test_a_name_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_video(tmp_path / name, noise())
    assert not any(tmp_path.iterdir())
