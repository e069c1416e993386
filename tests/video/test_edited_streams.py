"""Streams that were cut or joined without encoding again, or damaged outside the chosen range."""

import av
import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import read_video
from tests.video.synthetic import encode, error, noise

FRAMES = np.stack([np.roll(noise(1, 16, 12)[0].repeat(4, 0).repeat(4, 1), x, 1) for x in range(48)])
OPEN_GROUPS = {"options": {"x264-params": "open-gop=1:keyint=12:scenecut=0:b-adapt=0"}}
GROUPS = {"options": {"x264-params": "keyint=12:scenecut=0"}}


def test_an_open_group_cut_at_a_key_frame(tmp_path):
    whole = encode(tmp_path / "whole.mp4", FRAMES, **OPEN_GROUPS)
    with av.open(whole) as source, av.open(tmp_path / "cut.mp4", "w") as cut:
        stream = cut.add_stream_from_template(source.streams.video[0])
        packets = [x for x in source.demux() if x.size]
        first = [at for at, x in enumerate(packets) if x.is_keyframe][1]
        start = packets[first].pts
        for packet in (x for x in packets[first:] if x.pts >= start):
            packet.stream, packet.pts, packet.dts = stream, packet.pts - start, packet.dts - start
            cut.mux(packet)
    assert error(read_video(tmp_path / "cut.mp4").frames, read_video(whole).frames[12:]) == 0


@pytest.mark.parametrize("second_start", [0, 25])
def test_segments_laid_end_to_end(tmp_path, caplog, second_start):
    parts = [
        encode(tmp_path / "a.ts", FRAMES[:25]),
        encode(tmp_path / "b.ts", FRAMES[25:], ticks=range(second_start, 99)),
    ]
    (tmp_path / "v.ts").write_bytes(b"".join(x.read_bytes() for x in parts))
    video = read_video(tmp_path / "v.ts")
    assert np.array_equal(video.frames, np.concatenate([read_video(x).frames for x in parts]))
    assert video.fps == pytest.approx(25, rel=0.05)
    assert "joined from segments" in caplog.text


@pytest.mark.parametrize("harmed", [0, 3])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("v.avi", {"codec": "mjpeg", "pix_fmt": "yuvj420p"}),
        ("closed.mp4", GROUPS),
        ("open.mp4", OPEN_GROUPS),
    ],
)
def test_damage_before_the_range_is_no_matter(tmp_path, name, settings, harmed):
    path = encode(tmp_path / name, FRAMES, **settings)
    whole, data = read_video(path), bytearray(path.read_bytes())
    with av.open(path) as container:
        packet = list(container.demux())[harmed]
    data[packet.pos : packet.pos + packet.size] = b"\x55" * packet.size
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read_video(path, frames=slice(harmed, 30))
    part = read_video(path, frames=slice(26, 40))
    assert np.array_equal(part.frames, whole.frames[26:40])
    assert part.timing == whole.timing[26:40]
