import sys
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import ExifTags, Image

from jaxnerv.errors import InputError
from jaxnerv.video import RawFormat, open_video, read_video
from jaxnerv.video.paths import is_frame_folder, is_video_file
from jaxnerv.video.timing import Timing
from tests.video.synthetic import add_video, error, gradients, mux_video, noise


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


@pytest.mark.parametrize(
    ("wanted", "other"),
    [
        ("img_{:05}.png", "flow_x_{:05}.png"),
        ("left{}.png", "right{}.png"),
        ("{}.bmp", "{}.png"),
        ("cam0_{:03}.png", "cam1_{:03}.png"),
    ],
)
def test_one_of_several_series_is_read(tmp_path, caplog, wanted, other):
    frames = noise(6)
    save(tmp_path, [x.format(at) for x in (wanted, other) for at in range(3)], frames)
    assert np.array_equal(read_video(tmp_path).frames, frames[:3])
    assert "2 series" in caplog.text
    chosen = read_video(tmp_path, raw=RawFormat(series=int(other > wanted)))
    assert np.array_equal(chosen.frames, frames[3:])
    for field in ("*", "%05d"):
        pattern = tmp_path / (other[: other.index("{")] + field + other[other.index("}") + 1 :])
        assert np.array_equal(read_video(pattern).frames, frames[3:])


@pytest.mark.parametrize(
    "stems",
    [
        "t0.25 t0.5 t1 t1.125 t1.5",
        "1.1 1.2 1.9 1.10 1.11",
        "IMG_8 IMG_9 IMG_10 PXL_1100 PXL_1101",
        "0a1f 3bc2 77de a9e1 f00d",
        "12-00-58 12-00-59 12-01-00 12-01-01 12-01-02",
    ],
)
def test_names_of_one_series_are_put_in_order(tmp_path, stems):
    save(tmp_path, [f"{x}.png" for x in stems.split()], noise(5))
    assert np.array_equal(read_video(tmp_path).frames, noise(5))


def test_an_animated_png_has_its_exact_rate_and_not_its_default_image(tmp_path):
    poster, *frames = map(Image.fromarray, noise(4))
    options = {"default_image": True, "duration": 1000 / 30}
    poster.save(tmp_path / "v.png", save_all=True, append_images=frames, **options)
    assert np.array_equal(read_video(tmp_path / "v.png").frames, noise(4)[1:])
    with av.open(tmp_path / "v.apng", "w") as container:
        stream = add_video(container, noise(), codec="apng", pix_fmt="rgb24", rate=30)
        mux_video(container, stream, noise())
    assert read_video(tmp_path / "v.apng").timing == Timing.constant(4, 30)


def test_an_animated_avif(tmp_path):
    pytest.importorskip("PIL._avif")
    first, *rest = map(Image.fromarray, gradients())
    first.save(tmp_path / "v.avif", save_all=True, append_images=rest, duration=100)
    video = read_video(tmp_path / "v.avif")
    assert error(video.frames, gradients()) < 3 and video.fps == 10


def test_a_heic_is_whole_or_the_missing_extra_is_named(tmp_path, monkeypatch, caplog):
    heif = pytest.importorskip("pillow_heif")
    picture = gradients(1, 330, 270)
    heif.from_pillow(Image.fromarray(picture[0])).save(tmp_path / "v.heic", tile_size=256)
    assert error(read_video(tmp_path / "v.heic").frames, picture) < 3
    assert error(read_video(tmp_path).frames, picture) < 3
    monkeypatch.setattr("jaxnerv.video.readers.images.image_formats", lambda: ())
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    open_video(tmp_path / "v.heic")
    assert "pip install pillow-heif" in caplog.text


def test_sixteen_bit_colour_gets_a_notice(tmp_path, caplog):
    with av.open(tmp_path / "v.png", "w") as container:
        stream = add_video(container, noise(), codec="png", pix_fmt="rgb48be")
        mux_video(container, stream, noise(1))
    assert error(read_video(tmp_path / "v.png").frames, noise(1)) < 1
    assert "16-bit pixels are rounded" in caplog.text


def test_what_looks_like_video(tmp_path):
    for name in ["a.MP4", "._a.mp4", "preview.jpg", "labels.txt", "b.mp4/1.JPG", "b.mp4/2.jpg"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    everything = [tmp_path, *tmp_path.rglob("*")]
    assert [path.name for path in everything if is_video_file(path)] == ["a.MP4"]
    assert [path.name for path in everything if is_frame_folder(path)] == ["b.mp4"]
