import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import open_video, read_video
from tests.video.synthetic import noise

RGB = noise()
GREY = RGB[..., :1].repeat(3, axis=-1)


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (RGB, RGB),
        (np.asfortranarray(RGB), RGB),
        (RGB / 255, RGB),
        ((RGB.astype(np.uint16) * 257).astype(">u2"), RGB),
        (RGB[..., 0], GREY),
        (RGB[..., :1], GREY),
        (np.concatenate([RGB, np.full_like(RGB[..., :1], 255)], axis=-1), RGB),
    ],
)
def test_arrays_in_memory_and_on_disk(tmp_path, caplog, array, expected):
    np.save(tmp_path / "v.npy", array)
    assert np.array_equal(read_video(array).frames, expected)
    assert np.array_equal(read_video(tmp_path / "v.npy").frames, expected)
    assert "transparency" not in caplog.text


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (RGB.transpose(0, 3, 1, 2), "Arrange"),
        (RGB[0], "single image"),
        (RGB[:0], "at least one frame"),
        (RGB.astype(int), "int64"),
        (RGB.astype(float), "from 0 to 1"),
        (RGB / 127.5 - 1, "from 0 to 1"),
        (np.full((1, 4, 4, 3), np.nan), "finite"),
    ],
)
def test_ambiguous_arrays_are_refused(array, message):
    with pytest.raises(InputError, match=message):
        open_video(array).timing()


def test_pickled_and_truncated_files_are_refused(tmp_path):
    np.save(tmp_path / "pickled.npy", RGB.astype(object))
    np.save(tmp_path / "short.npy", RGB)
    (tmp_path / "short.npy").write_bytes((tmp_path / "short.npy").read_bytes()[:-1])
    for name in ("pickled.npy", "short.npy"):
        with pytest.raises(InputError, match=name):
            open_video(tmp_path / name)
