from fractions import Fraction

import numpy as np
import pytest
from PIL import ExifTags, Image

from jaxnerv.errors import InputError
from jaxnerv.video import open_video, read_video
from jaxnerv.video.paths import is_frame_folder, is_video_file
from jaxnerv.video.timing import Timing
from tests.video.synthetic import noise


def save(folder, names, frames):
    for name, frame in zip(names, frames, strict=True):
        Image.fromarray(frame).save(folder / name)


def test_natural_order_any_case_and_no_strays(tmp_path):
    frames = noise(5)
    save(tmp_path, ["f1.png", "F2.PNG", "f10.bmp", ".f3.png", "cover.jpg"], frames)
    (tmp_path / "._f1.png").write_bytes(b"resource fork")
    (tmp_path / "notes.txt").write_text("stray")
    (tmp_path / "f4.png").mkdir()
    assert np.array_equal(read_video(tmp_path).frames, frames[:3])


def test_sixteen_bit_grey_is_scaled_not_clipped(tmp_path):
    grey = noise(1)[..., 0]
    save(tmp_path, ["0.png"], grey.astype(np.uint16) * 257)
    assert np.array_equal(read_video(tmp_path).frames, np.stack([grey] * 3, axis=-1))


def test_palette_with_a_transparent_entry(tmp_path):
    image = Image.fromarray(np.array([[0, 1, 2]], np.uint8))
    image.putpalette([255, 0, 0, 0, 9, 200, 70, 70, 70])
    image.save(tmp_path / "0.png", transparency=2)
    assert read_video(tmp_path).frames.tolist() == [[[[255, 0, 0], [0, 9, 200], [0, 0, 0]]]]


def test_exif_orientation(tmp_path):
    stored, exif = noise(1)[0], Image.Exif()
    exif[ExifTags.Base.Orientation] = 6  # Turn clockwise to view.
    Image.fromarray(stored).save(tmp_path / "0.png", exif=exif)
    assert np.array_equal(read_video(tmp_path).frames[0], np.rot90(stored, -1))


def test_mixed_sizes_name_the_file(tmp_path):
    save(tmp_path, ["1.png", "2.png"], [noise(1)[0], noise(1, 20, 10)[0]])
    with pytest.raises(InputError, match=r"2\.png is 20x10 but 1\.png is 48x32"):
        open_video(tmp_path).timing()


def test_a_damaged_image_is_named(tmp_path):
    save(tmp_path, ["1.png", "2.png"], noise(2))
    (tmp_path / "2.png").write_bytes((tmp_path / "2.png").read_bytes()[:2000])
    with pytest.raises(InputError, match=r"2\.png is damaged"):
        open_video(tmp_path).timing()


def test_a_folder_without_images(tmp_path):
    with pytest.raises(InputError, match="no images"):
        open_video(tmp_path)


@pytest.mark.parametrize("name", ["v.png", "v.webp", "v.tif"])
def test_files_of_several_pages(tmp_path, name):
    first, *rest = map(Image.fromarray, noise(3))
    first.save(
        tmp_path / name, save_all=True, append_images=rest, duration=[10, 20, 40], lossless=True
    )
    video = read_video(tmp_path / name)
    assert np.array_equal(video.frames, noise(3))
    uneven = Timing([0, 1, 3], Fraction(1, 100), 4)
    assert video.timing == (Timing.constant(3, 25) if name == "v.tif" else uneven)


def test_what_looks_like_video(tmp_path):
    for name in ["a.MP4", "._a.mp4", "preview.jpg", "labels.txt", "b.mp4/1.JPG", "b.mp4/2.jpg"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    everything = [tmp_path, *tmp_path.rglob("*")]
    assert [path.name for path in everything if is_video_file(path)] == ["a.MP4"]
    assert [path.name for path in everything if is_frame_folder(path)] == ["b.mp4"]
