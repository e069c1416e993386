import sys
from fractions import Fraction

import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import RawFormat, open_video, read_video
from tests.video.synthetic import noise

tifffile, nibabel = pytest.importorskip("tifffile"), pytest.importorskip("nibabel")

RGB = noise(5)
PLANES = RGB.transpose(0, 3, 1, 2)
GREYS = [RGB[..., at, None].repeat(3, -1) for at in range(3)]
TWELVE_BITS = np.uint16(np.rint(RGB / 255 * 4095))


def described(axes, **options):
    return {"metadata": {"axes": axes}, **options}


@pytest.mark.parametrize(
    ("array", "options", "expected"),
    [
        (RGB[..., 0], described("TYX", imagej=True, truncate=True), GREYS[0]),
        (RGB[..., 0], described("ZYX", imagej=True), GREYS[0]),
        (PLANES, described("TCYX", imagej=True), RGB),
        (PLANES[:, :2], described("TCYX", imagej=True), RGB * [1, 1, 0]),
        (PLANES, described("TZYX", imagej=True), GREYS[1]),
        (PLANES.swapaxes(0, 1), described("CTYX", ome=True, compression="zlib"), RGB),
        (PLANES, described("TCYX", photometric="minisblack"), RGB),
        (np.float32(RGB / 255), {"photometric": "rgb", "metadata": None}, RGB),
        (TWELVE_BITS, {"photometric": "rgb"}, RGB),
        (TWELVE_BITS[..., 0], {"metadata": None}, GREYS[0]),
        (np.int16(4) * RGB[..., 0] - 500, {"metadata": None}, GREYS[0]),
    ],
    ids=[
        *("one directory", "slices", "three dyes", "two dyes", "middle slice", "ome", "shaped"),
        *("float", "deep colour", "deep grey", "signed"),
    ],
)
def test_kinds_of_tiff(tmp_path, array, options, expected):
    tifffile.imwrite(tmp_path / "v.tif", array, **options)
    assert np.array_equal(read_video(tmp_path / "v.tif").frames, expected)


def test_a_hyperstack_has_its_rate_and_a_choice_of_slice(tmp_path, caplog):
    path, metadata = tmp_path / "v.tif", {"axes": "TZYX", "finterval": 0.25}
    tifffile.imwrite(path, PLANES, imagej=True, metadata=metadata)
    assert read_video(path).fps == 4
    assert "Reading slice 1; --series" in caplog.text
    assert np.array_equal(read_video(path, raw=RawFormat(series=2)).frames, GREYS[2])
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"v\.tif cannot be read"):
        read_video(path)


def test_without_tifffile_plain_stacks_open_and_others_name_it(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "plain.tif", RGB[..., 0], **described("TYX", imagej=True))
    tifffile.imwrite(tmp_path / "dyes.tif", PLANES, **described("TCYX", imagej=True))
    monkeypatch.setitem(sys.modules, "tifffile", None)
    assert np.array_equal(read_video(tmp_path / "plain.tif").frames, GREYS[0])
    with pytest.raises(InputError, match="pip install tifffile"):
        open_video(tmp_path / "dyes.tif")


@pytest.mark.parametrize("name", ["v.nii", "v.nii.gz"])
def test_nifti_with_time_as_its_third_or_fourth_axis(tmp_path, name):
    nibabel.Nifti1Image(np.float32(RGB[..., 0].T), np.eye(4)).to_filename(tmp_path / name)
    assert np.array_equal(read_video(tmp_path / name).frames, GREYS[0])

    image = nibabel.Nifti1Image(PLANES.T.astype(np.int16), np.eye(4))
    image.header.set_zooms((1.5, 1, 8, 20))
    image.header.set_xyzt_units("mm", "msec")
    image.to_filename(tmp_path / name)
    video = read_video(tmp_path / name)
    assert np.array_equal(video.frames, GREYS[1])
    assert (video.fps, video.pixel_aspect) == (50, Fraction(3, 2))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:9000])
    with pytest.raises(InputError, match="cannot be read"):
        read_video(tmp_path / name)
