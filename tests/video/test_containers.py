"""Each awkward kind of ordinary video file, generated here with known content."""

import csv
from fractions import Fraction

import av
import numpy as np
import pytest
from av.stream import Disposition
from av.video.reformatter import Interpolation
from PIL import Image

from jaxnerv.errors import InputError
from jaxnerv.video import RawFormat, open_video, read_video
from jaxnerv.video.timing import Timing
from tests.video.synthetic import (
    add_video,
    encode,
    encode_planes,
    error,
    gradients,
    mux_silence,
    mux_video,
    noise,
    seconds,
    to_yuv,
)

LOSSLESS = {"codec": "libx264rgb", "pix_fmt": "rgb24", "options": {"qp": "0"}}


def display_matrix(a, b, c, d):
    return [a << 16, b << 16, 0, c << 16, d << 16, 0, 0, 0, 1 << 30]


@pytest.mark.parametrize("x_sign", [1, -1])
@pytest.mark.parametrize("y_sign", [1, -1])
@pytest.mark.parametrize("turned", [False, True])
def test_all_eight_orientations(tmp_path, x_sign, y_sign, turned):
    a, b, c, d = (0, x_sign, y_sign, 0) if turned else (x_sign, 0, 0, y_sign)
    stored = noise(2)
    path = encode(tmp_path / "v.mp4", stored, matrix=display_matrix(a, b, c, d), **LOSSLESS)
    # Move every pixel as the MP4 standard defines it.
    y, x = np.mgrid[:32, :48]
    shown_x, shown_y = a * x + c * y, b * x + d * y
    shown = read_video(path).frames
    assert shown.shape[1:3] == ((48, 32) if turned else (32, 48))
    assert np.array_equal(shown[:, shown_y - shown_y.min(), shown_x - shown_x.min()], stored)


@pytest.mark.parametrize(
    ("matrix", "aspect", "size", "display_size"),
    [
        (None, 2, (48, 32), (96, 32)),
        (display_matrix(0, 1, -1, 0), Fraction(1, 2), (32, 48), (32, 96)),
    ],
)
def test_pixel_aspect_is_reported_not_applied(tmp_path, matrix, aspect, size, display_size):
    path = encode(tmp_path / "v.mp4", gradients(), matrix=matrix, sample_aspect_ratio=Fraction(2))
    source = open_video(path)
    assert (source.pixel_aspect, source.display_size) == (aspect, display_size)
    assert (source.width, source.height) == size == next(iter(source)).shape[1::-1]
    assert open_video(path, size=(20, 10)).display_size == (20, 10)


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize(
    ("matrix", "tag"), [("bt709", 1), ("bt601", 2), ("bt601", 5), ("bt601", 6), ("bt2020", 9)]
)
def test_colour_matrix_and_range(tmp_path, matrix, tag, full_range):
    truth = noise(1)
    planes = to_yuv(truth, matrix, full_range=full_range)
    tags = {"colorspace": tag, "color_range": 2 if full_range else 1}
    path = encode_planes(tmp_path / "v.mkv", planes, pix_fmt="yuv444p", **tags)
    assert error(read_video(path).frames, truth) < 0.5


def test_ten_bits_get_one_notice(tmp_path, caplog):
    planes = to_yuv(noise(2), "bt2020", bits=10)
    source = open_video(
        encode_planes(tmp_path / "v.mkv", planes, pix_fmt="yuv444p10le", colorspace=9)
    )
    for _ in range(2):
        assert error(list(source), noise(2)) < 0.5
    assert len(caplog.messages) == 1
    assert "10-bit" in caplog.text


def test_untagged_hd_is_read_as_players_show_it(tmp_path, caplog):
    truth = noise(1, 1280, 8)
    path = encode_planes(tmp_path / "v.mkv", to_yuv(truth, "bt709"), pix_fmt="yuv444p")
    assert error(read_video(path).frames, truth) < 0.5
    assert "Assuming BT.709" in caplog.text
    path = encode_planes(tmp_path / "v.mkv", to_yuv(truth, "bt601"), pix_fmt="yuv444p")
    assert error(read_video(path, raw=RawFormat(matrix="bt601")).frames, truth) < 0.5


def pq(nits):
    power = (nits / 1e4) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375


def hlg(nits):
    scene = nits / 1e3 * (nits @ [0.2627, 0.678, 0.0593] / 1e3)[..., None] ** (-1 / 6)
    bright = 0.17883277 * np.log(np.maximum(12 * scene, 1) - 0.28466892) + 0.55991073
    return np.where(scene < 1 / 12, np.sqrt(3 * scene), bright)


@pytest.mark.parametrize(
    ("transfer", "signal_of"), [(1, lambda x: (x / 203) ** (1 / 2.4)), (16, pq), (18, hlg)]
)
def test_wide_and_hdr_colours_are_those_of_an_ordinary_screen(
    tmp_path, caplog, transfer, signal_of
):
    def read(nits):
        planes = to_yuv(255 * signal_of(nits), "bt2020", bits=10)
        tags = {"colorspace": 9, "color_primaries": 9, "color_trc": transfer}
        path = encode_planes(tmp_path / "v.mkv", planes, pix_fmt="yuv444p10le", **tags)
        return read_video(path).frames

    # The matrix of ITU-R BT.2087.
    widen = [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]]
    truth = noise(1) // 2 + 60
    assert error(read(203 * (truth / 255) ** 2.4 @ np.transpose(widen)), truth) < 1
    assert len(caplog.messages) == 1
    if transfer != 1:
        highlights = read(np.ones((1, 8, 4, 3)) * np.array([150, 250, 500, 990])[:, None])
        assert np.diff(highlights[0, 0, :, 0].astype(int)).min() > 3


def test_chroma_is_interpolated_from_where_the_file_puts_it(tmp_path):
    truth = gradients(1, 16, 16)
    luma, *chroma = to_yuv(truth)[0]
    left_sited = np.stack(chroma)[:, :, ::2].reshape(2, 8, 2, 8).mean(axis=2)
    header = b"YUV4MPEG2 W16 H16 F25:1 C420mpeg2\nFRAME\n"
    path = tmp_path / "v.y4m"
    path.write_bytes(header + luma.tobytes() + np.rint(left_sited).astype(np.uint8).tobytes())
    inner = np.s_[:, 2:-2, 2:-2]
    assert error(read_video(path).frames[inner], truth[inner]) < 0.7


def test_an_unconvertible_colour_space_is_refused_on_opening(tmp_path):
    ictcp = 14
    path = encode_planes(tmp_path / "v.mkv", to_yuv(noise(1)), pix_fmt="yuv444p", colorspace=ictcp)
    with pytest.raises(InputError, match="colour space"):
        open_video(path)


def test_greyscale(tmp_path):
    truth = noise()[..., :1].repeat(3, axis=-1)
    path = encode(tmp_path / "v.mkv", truth, codec="ffv1", pix_fmt="gray")
    assert error(read_video(path).frames, truth) < 0.5


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("v.webm", {"codec": "libvpx-vp9", "pix_fmt": "yuva420p", "options": {"lossless": "1"}}),
        ("v.mov", {"codec": "png", "pix_fmt": "rgba"}),
    ],
)
def test_alpha_is_flattened_onto_black(tmp_path, caplog, name, settings):
    colour = gradients()
    alpha = colour[..., 1:2]
    path = encode(tmp_path / name, np.concatenate([colour, alpha], axis=-1), **settings)
    assert error(read_video(path).frames, colour * (alpha / 255)) < 1.5
    assert caplog.text.count("transparency") == 1


@pytest.mark.parametrize(
    ("name", "codec", "size"),
    [
        ("odd.webm", "libvpx-vp9", (47, 31)),
        ("av1.mkv", "libsvtav1", (64, 64)),
        ("hevc.mov", "libx265", (128, 64)),  # x265 corrupts its heap on narrow frames.
        ("b_frames.avi", "libx264", (48, 32)),
        ("v.ts", "libx264", (48, 32)),
        ("v.mpg", "mpeg2video", (48, 32)),
        ("v.flv", "libx264", (48, 32)),
        ("v.y4m", "rawvideo", (48, 32)),
        ("no_timestamps.h264", "libx264", (48, 32)),
    ],
)
def test_codecs_and_containers(tmp_path, name, codec, size):
    truth = gradients(12, *size)
    video = read_video(encode(tmp_path / name, truth, codec=codec, rate=30))
    assert error(video.frames, truth) < 5
    assert video.timing == Timing.constant(12, 30)


def test_a_live_recording_has_no_count_or_duration(tmp_path):
    path = encode(tmp_path / "v.webm", gradients(7), codec="libvpx", muxer_options={"live": "1"})
    with av.open(path) as container:
        assert not container.duration
    assert open_video(path).timing() == Timing.constant(7, 25)


@pytest.mark.parametrize(
    ("name", "codec"), [("v.mp4", "libx264"), ("v.mkv", "libx264"), ("dropped.avi", "mpeg4")]
)
def test_variable_frame_rate(tmp_path, name, codec):
    ticks = [0, 1, 2, 9, 10, 14]
    path = encode(tmp_path / name, gradients(6), ticks=ticks, codec=codec, max_b_frames=0)
    assert seconds(open_video(path).timing()) == [Fraction(tick, 25) for tick in ticks]
    assert open_video(path, frames=slice(1, 3)).timing() == Timing([0, 1], Fraction(1, 25), 7)


def test_gif_delays(tmp_path):
    truth = noise(3) // 128 * 255
    first, *rest = map(Image.fromarray, truth)
    first.save(tmp_path / "v.gif", save_all=True, append_images=rest, duration=[50, 20, 130])
    video = read_video(tmp_path / "v.gif")
    assert np.array_equal(video.frames, truth)
    assert video.timing == Timing([0, 5, 7], Fraction(1, 100), 13)


def test_an_edit_list_hides_frames_that_the_header_counts(tmp_path):
    stored = noise(8)
    path = encode(tmp_path / "v.mp4", stored, ticks=range(-3, 5), **LOSSLESS)
    with av.open(path) as container:
        assert container.streams.video[0].frames == 8
    assert np.array_equal(read_video(path).frames, stored[3:])


def test_the_main_stream_is_found_behind_audio_and_a_preview(tmp_path):
    preview, main = gradients(3, 16, 16), noise(5)
    with av.open(str(tmp_path / "v.mkv"), "w") as container:
        audio = container.add_stream("aac")
        streams = add_video(container, preview), add_video(container, main, **LOSSLESS)
        mux_silence(container, audio)
        mux_video(container, streams[0], preview)
        mux_video(container, streams[1], main)
    source = open_video(tmp_path / "v.mkv")
    assert source.has_audio
    assert np.array_equal(list(source), main)


@pytest.mark.parametrize("has_cover", [False, True])
def test_audio_is_refused_even_with_cover_art(tmp_path, has_cover):
    with av.open(str(tmp_path / "song.mp4"), "w") as container:
        audio = container.add_stream("aac")
        if has_cover:
            cover = add_video(container, noise(1), codec="png", pix_fmt="rgb24")
            cover.disposition = Disposition.attached_pic
            mux_video(container, cover, noise(1))
        mux_silence(container, audio)
    with av.open(tmp_path / "song.mp4") as container:
        assert len(container.streams.video) == has_cover
    with pytest.raises(InputError, match="audio but no video"):
        open_video(tmp_path / "song.mp4")


def test_a_change_of_size_is_scaled_to_the_first(tmp_path, caplog):
    parts = [encode(tmp_path / f"{n}.h264", gradients(4, 48 * n, 32 * n)) for n in (1, 2)]
    (tmp_path / "v.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    frames = read_video(tmp_path / "v.h264").frames
    assert error(frames, np.concatenate([gradients(4)] * 2)) < 4
    assert caplog.text.count("size changes") == 1


def test_interlaced_video_keeps_its_frames(tmp_path, caplog):
    truth = gradients(6, 64, 64)
    path = encode(tmp_path / "v.h264", truth, options={"x264-params": "interlaced=1"})
    assert error(read_video(path).frames, truth) < 4
    assert "interlaced" in caplog.text


def test_a_capture_may_start_between_key_frames(tmp_path):
    options = {"x264-params": "keyint=10:scenecut=0:bframes=0"}
    path = encode(tmp_path / "v.ts", gradients(30), options=options)
    with av.open(path) as container:
        start = [packet.pos for packet in container.demux()][4]
    path.write_bytes(path.read_bytes()[start:])
    assert error(read_video(path).frames, gradients(30)[10:]) < 4


def test_every_row_of_the_wild_manifest(shared):
    with (shared / "wild" / "manifest.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert rows
    accurate = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
    for row in rows:
        path = shared / "wild" / row["file"]
        if row["expected"] != "load":
            with pytest.raises(InputError, match="no video"):
                open_video(path)
            continue
        source = open_video(path)
        displayed = int(row["displayed_width"]), int(row["displayed_height"])
        assert source.display_size == displayed, path.name
        assert len(source.timing()) == int(row["decoded_frames"]), path.name
        rate = row["fps_from_timestamps"] or row["avg_fps"]
        if rate != "unknown":
            assert source.timing().fps == pytest.approx(float(rate), rel=1e-3), path.name
        if "alpha dropped" in row["naive_pyav"]:
            continue
        with av.open(path) as container:
            frame = next(container.decode(container.streams.best("video")))
            if frame.colorspace == 2 and (frame.width >= 1280 or frame.height > 576):
                frame.colorspace = 1
            plain = frame.to_ndarray(format="rgb24", interpolation=accurate)
        upright = np.rot90(plain, int(row["rotation"]) // 90)
        upright = upright[:, ::-1] if row["mirrored"] == "1" else upright
        if frame.color_primaries in (9, 12):  # the same picture, in other colours
            assert np.corrcoef(next(iter(source)).ravel(), upright.ravel())[0, 1] > 0.95
        else:
            assert error(next(iter(source)), upright) < 0.1, path.name


def test_tags_need_not_be_utf8(tmp_path):
    path = tmp_path / "clip.mp4"
    with av.open(str(path), "w") as container:
        container.metadata["title"] = "caf?!"
        stream = add_video(container, gradients())
        stream.metadata["handler_name"] = "caf?!"
        mux_video(container, stream, gradients())
    assert path.read_bytes().count(b"caf?!") == 2
    path.write_bytes(path.read_bytes().replace(b"caf?!", "café!".encode("latin-1")))
    assert error(read_video(path).frames, gradients()) < 5
