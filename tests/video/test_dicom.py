import sys
from fractions import Fraction

import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import RawFormat, open_video, read_video
from jaxnerv.video.timing import Timing
from tests.video.synthetic import encode, error, noise, to_yuv

pydicom = pytest.importorskip("pydicom", minversion="3")

RGB = noise(3)
LEVELS = RGB[..., 0]
GREY = np.stack([LEVELS] * 3, axis=-1)
PALETTE = {
    f"{colour}PaletteColorLookupTable{part}": value
    for colour, table in [("Red", range(256)), ("Green", [0] * 256), ("Blue", [255] * 256)]
    for part, value in [
        ("Descriptor", [256, 0, 16]),
        ("Data", (np.array(table, "<u2") * 257).tobytes()),
    ]
}


def save(path, pixels, meaning="MONOCHROME2", bits=8, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.UltrasoundMultiFrameImageStorage
    dataset.set_pixel_data(pixels, meaning, bits)
    dataset.update(tags)
    dataset.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize(
    ("pixels", "settings", "expected"),
    [
        (LEVELS, {}, GREY),
        (LEVELS, {"meaning": "MONOCHROME1"}, 255 - GREY),
        (np.rint(LEVELS / 255 * 4095).astype(np.uint16), {"bits": 12}, GREY),
        (LEVELS + np.uint16(900), {"bits": 16, "WindowCenter": 1028, "WindowWidth": 256}, GREY),
        (np.rint(LEVELS / 255 * 1023).astype(np.uint16), {"bits": 16}, GREY),
        (np.int16(4) * LEVELS - 500, {"bits": 16}, GREY),
        (np.uint16(8) * LEVELS, {"bits": 12, "RescaleSlope": 1, "RescaleIntercept": -1024}, GREY),
        (RGB, {"meaning": "RGB"}, RGB),
        (np.moveaxis(to_yuv(RGB, full_range=True), 1, -1).copy(), {"meaning": "YBR_FULL"}, RGB),
        (LEVELS, {"meaning": "PALETTE COLOR", **PALETTE}, GREY * [1, 0, 0] + [0, 0, 255]),
    ],
    ids=["grey", "inverted", "12-bit", "window", "low", "signed", "ct", "rgb", "ybr", "palette"],
)
def test_kinds_of_pixel(tmp_path, pixels, settings, expected):
    assert error(read_video(save(tmp_path / "IM0001", pixels, **settings)).frames, expected) < 0.5


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"FrameTime": 20}, Timing.constant(3, 50)),
        ({"CineRate": 18}, Timing.constant(3, 18)),
        ({"FrameTimeVector": [0, 10, 30]}, Timing([0, 1, 4], Fraction(1, 100), 3)),
    ],
)
def test_timing_and_pixel_aspect(tmp_path, tags, expected):
    video = read_video(save(tmp_path / "v.dcm", LEVELS, PixelAspectRatio=[3, 4], **tags))
    assert (video.timing, video.pixel_aspect) == (expected, Fraction(4, 3))


def test_a_deflated_loop(tmp_path):
    dataset = pydicom.dcmread(save(tmp_path / "v.dcm", LEVELS))
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    dataset.save_as(tmp_path / "v.dcm")
    assert np.array_equal(read_video(tmp_path / "v.dcm").frames, GREY)


@pytest.mark.parametrize("name", ["v.h264", "v.mp4", "v.ts"])
def test_video_inside_a_file(tmp_path, name):
    stream = encode(tmp_path / name, RGB)
    dataset = pydicom.dcmread(save(tmp_path / "v.dcm", RGB, "RGB", FrameTime=20))
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.MPEG4HP41
    dataset.PixelData = pydicom.encaps.encapsulate([stream.read_bytes()], fragments_per_frame=2)
    dataset.save_as(tmp_path / "v.dcm")
    video = read_video(tmp_path / "v.dcm")
    assert np.array_equal(video.frames, read_video(stream).frames)
    assert video.fps == 50


def test_a_folder_gives_its_longest_series_by_instance_number(tmp_path, caplog):
    for name, at in (("IM1", 2), ("IM2", 0), ("IM10", 1)):
        tags = {"SeriesInstanceUID": "1.2", "InstanceNumber": 9 + at, "TriggerTime": 50 * at}
        save(tmp_path / name, LEVELS[at], **tags)
    save(tmp_path / "A.dcm", 255 - LEVELS[0], SeriesInstanceUID="1.3")
    (tmp_path / "README").write_text("no picture")
    video = read_video(tmp_path)
    assert np.array_equal(video.frames, GREY) and video.fps == 20
    assert "Reading 3 frames from IM2; --series" in caplog.text
    assert np.array_equal(read_video(tmp_path, raw=RawFormat(series=0)).frames, 255 - GREY[:1])


def test_a_loop_cut_short(tmp_path):
    path = save(tmp_path / "v.dcm", LEVELS)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        open_video(path).timing()


def test_without_pydicom_the_extra_is_named(tmp_path, monkeypatch):
    path = save(tmp_path / "v.dcm", LEVELS)
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(InputError, match="pip install 'pydicom"):
        open_video(path)
