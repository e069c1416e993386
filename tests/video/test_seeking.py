import contextlib

import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import open_video, read_video
from jaxnerv.video.paths import is_video_file
from jaxnerv.video.readers import container
from tests.video.synthetic import encode, gradients

FRAMES = gradients(60, 128, 96)  # x265 corrupts its heap on much smaller ones
WANTED = [[0], [59], [11, 12, 13], [3, 30, 31, 58], [23, 24, 47, 48]]
B_FRAMES = {"max_b_frames": 2, "gop_size": 12}
KINDS = {
    "closed.mp4": B_FRAMES,
    "hevc.mp4": {"codec": "libx265", "options": {"x265-params": "keyint=12:log-level=none"}},
    "uneven.mkv": B_FRAMES | {"ticks": np.cumsum(np.arange(60) % 3 + 1).tolist()},
    "vp9.webm": {"codec": "libvpx-vp9", "gop_size": 12},
    "mjpeg.avi": {"codec": "mjpeg", "pix_fmt": "yuvj420p"},
    "plain.y4m": {"codec": "rawvideo"},
    "raw_128x96.yuv": {"codec": "rawvideo"},
    # These have no exact seeks.
    "open.mp4": B_FRAMES | {"options": {"x264-params": "open-gop=1"}},
    "xvid.avi": B_FRAMES | {"codec": "mpeg4"},
    "stream.ts": B_FRAMES,
    "bare.h264": B_FRAMES,
}


@pytest.mark.parametrize("name", KINDS)
def test_chosen_frames_are_those_of_a_plain_read(tmp_path, name):
    path = encode(tmp_path / name, FRAMES, **KINDS[name])
    video, whole = open_video(path), read_video(path).frames
    assert video.listed_count() == len(whole) == 60
    for indices in WANTED:
        np.testing.assert_array_equal(list(video.frames_at(indices)), whole[indices])


@pytest.mark.parametrize("name", list(KINDS)[:6])
def test_little_more_is_decoded_than_is_asked_for(tmp_path, name, monkeypatch):
    video = open_video(encode(tmp_path / name, FRAMES, **KINDS[name]))
    decoded, decode = [], container._decode_packet
    monkeypatch.setattr(
        container, "_decode_packet", lambda *x, **k: decoded.append(1) or decode(*x, **k)
    )
    assert len(list(video.frames_at([1, 52, 53]))) == 3
    assert len(decoded) < 22


def test_chosen_frames_of_wild_files_are_those_of_a_plain_read(shared):
    checked = 0
    for path in filter(is_video_file, sorted((shared / "wild").iterdir())):
        with contextlib.suppress(InputError):
            whole = read_video(path, frames=slice(24), size=64).frames
            indices = sorted({len(whole) // 3, len(whole) - 1})
            chosen = list(open_video(path, size=64).frames_at(indices))
            np.testing.assert_array_equal(chosen, whole[indices], err_msg=path.name)
            checked += 1
    assert checked > 15
