import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import RawFormat, open_video, read_video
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
        (RGB.astype(complex), "complex128"),
        (np.full((1, 4, 4, 3), np.nan), "finite"),
    ],
)
def test_ambiguous_arrays_are_refused(array, message):
    with pytest.raises(InputError, match=message):
        open_video(array).timing()


@pytest.mark.parametrize(
    ("array", "black", "white"),
    [
        (RGB.astype(int), 0, 255),
        (RGB.astype(float), 0, 255),
        (RGB / 127.5 - 1, -1, 1),
        (np.uint16(np.rint(RGB / 255 * 1023)), 0, 1023),
        (np.int16(8) * RGB - 1000, -1000, 1040),
        (RGB * 1e3 + 5, 5, 255005),
        (RGB[..., 0] + np.uint16(30000), 30000, 30255),
    ],
)
def test_other_scales_are_found_and_reported(caplog, array, black, white):
    assert np.array_equal(read_video(array).frames, RGB if array.ndim == 4 else GREY)
    assert f"Reading {black} as black and {white} as white" in caplog.text


def test_one_scale_serves_every_frame_and_range():
    fading = np.uint16([4095, 1023, 51])[:, None, None] * np.ones((8, 8), np.uint16)
    assert read_video(fading).frames[:, 0, 0, 0].tolist() == [255, 64, 3]
    assert read_video(fading, frames=slice(1, 2)).frames.max() == 64
    given = read_video(fading, raw=RawFormat(levels=(0, 2040)))
    assert given.frames[:, 0, 0, 0].tolist() == [255, 128, 6]


def test_noise_below_black_is_not_taken_for_another_scale(caplog):
    noisy = np.random.default_rng(0).normal(0.02, 0.1, RGB.shape)
    assert np.array_equal(read_video(noisy).frames, np.rint(255 * noisy.clip(0, 1)))
    assert "Reading 0 as black and 1 as white" in caplog.text
    pale = np.linspace(-0.5, 0.5, 64)[None, :, None] * np.ones((2, 1, 16))
    assert read_video(pale).frames[0, [0, -1], 0, 0].tolist() == [64, 191]


def test_an_archive_gives_its_largest_array_or_the_chosen_one(tmp_path, caplog):
    np.savez_compressed(tmp_path / "v.npz", masks=RGB[..., 0], video=RGB)
    assert np.array_equal(read_video(tmp_path / "v.npz").frames, RGB)
    assert "(0: masks, 1: video). Reading video; --series" in caplog.text
    assert np.array_equal(read_video(tmp_path / "v.npz", raw=RawFormat(series=0)).frames, GREY)
    with pytest.raises(InputError, match="no series 2"):
        open_video(tmp_path / "v.npz", raw=RawFormat(series=2))


@pytest.mark.parametrize("choice", [{"matrix": "bt709"}, {"series": 0}])
def test_a_choice_that_would_change_nothing_is_refused(choice):
    with pytest.raises(InputError, match="has no use for --"):
        open_video(RGB, raw=RawFormat(**choice))


def test_pickled_and_truncated_files_are_refused(tmp_path):
    np.save(tmp_path / "pickled.npy", RGB.astype(object))
    np.save(tmp_path / "short.npy", RGB)
    (tmp_path / "short.npy").write_bytes((tmp_path / "short.npy").read_bytes()[:-1])
    for name in ("pickled.npy", "short.npy"):
        with pytest.raises(InputError, match=name):
            open_video(tmp_path / name)
