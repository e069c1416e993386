import os
import re
import select
import socket

import av
import numpy as np
import pytest
from PIL import Image

from jaxnerv.errors import InputError
from jaxnerv.video import open_video, read_video, write_video
from tests.video.synthetic import encode, gradients, noise

FILES = {
    "index_last.mp4": {},
    "index_first.mp4": {"muxer_options": {"movflags": "faststart"}},
    "fragmented.mp4": {"muxer_options": {"movflags": "frag_every_frame+empty_moov"}},
    "v.mkv": {},
    "live.webm": {"codec": "libvpx", "muxer_options": {"live": "1"}},
    "v.avi": {"codec": "mpeg4"},
    "v.ts": {},
    "v.flv": {},
    "v.ivf": {"codec": "libvpx"},
    "v.gif": {"codec": "gif", "pix_fmt": "rgb8"},
    "v.y4m": {"codec": "rawvideo"},
}


def cut(path, length):
    path.write_bytes(path.read_bytes()[:length])


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
def test_a_file_cut_short_is_refused(tmp_path, name, share):
    path = encode(tmp_path / name, noise(12), **FILES[name])
    assert len(open_video(path).timing()) == 12
    cut(path, int(path.stat().st_size * share))
    with pytest.raises(InputError, match=f"{name}.*(cut short|damaged)"):
        open_video(path).timing()


@pytest.mark.parametrize("name", ["index_first.mp4", "v.mkv", "v.avi"])
def test_a_cut_between_frames_is_refused_with_a_remedy_that_works(tmp_path, name):
    path = encode(tmp_path / name, noise(12), **FILES[name])
    with av.open(path) as container:
        cut(path, [packet.pos for packet in container.demux()][8])
    with pytest.raises(InputError, match="cut short") as raised:
        read_video(path)
    count = int(re.search(r"frames 0:(\d+)", str(raised.value))[1])
    assert len(read_video(path, frames=slice(0, count)).frames) == count == 8


@pytest.mark.parametrize("name", ["index_last.mp4", "v.mkv", "v.avi", "v.ts"])
def test_damage_in_the_middle_is_refused(tmp_path, name):
    path = encode(tmp_path / name, noise(30), **FILES[name])
    data = bytearray(path.read_bytes())
    middle, length = len(data) // 2, len(data) // 10
    data[middle : middle + length] = bytes(length)
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        open_video(path).timing()


@pytest.mark.parametrize("name", ["fragmented.mp4", "v.mkv", "v.avi", "v.gif", "v.y4m"])
def test_frames_that_vanish_whole_are_noticed(tmp_path, name):
    path = encode(tmp_path / name, noise(12), **FILES[name])
    with av.open(path) as container:
        packets = list(container.demux())
        start, stop = (packet.pos + packet.size for packet in (packets[4], packets[6]))
    data = path.read_bytes()
    path.write_bytes(data[:start] + bytes(stop - start) + data[stop:])
    with pytest.raises(InputError, match=r"cut short|damaged"):
        open_video(path).timing()


@pytest.mark.parametrize("name", ["index_first.mp4", "v.mkv", "v.avi", "v.gif", "v.npy", "v.png"])
def test_mutated_files_load_or_raise_input_error(tmp_path, name):
    path = tmp_path / name
    if name == "v.npy":
        np.save(path, gradients(1, 4, 4))
    elif name == "v.png":
        first, *rest = map(Image.fromarray, gradients())
        first.save(path, save_all=True, append_images=rest)
    else:
        encode(path, gradients(), **FILES[name])
    original, random, refusals = np.fromfile(path, np.uint8), np.random.default_rng(0), 0
    for _ in range(30):
        data = original.copy()
        data[random.integers(len(data), size=4)] = random.integers(256, size=4)
        data.tofile(path)
        try:
            read_video(path, size=(8, 8))
        except InputError:
            refusals += 1
    assert refusals > 0


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("v.mp4", None, "does not exist"),
        ("v.mp4", b"", "is empty"),
        ("v.mp4", b"<html>Not found</html>", "not a video"),
        ("notes.txt", b"FFmpeg would draw this as a video.\n" * 200, "not a video"),
        ("v.png", b"not an image", "not an image"),
        ("v.y4m", b"YUV4MPEG2 W20000 H2 F25:1 Cmono\nFRAME\n" + bytes(40000), "16384"),
    ],
    ids=["missing", "empty", "web page", "text", "image", "too wide"],
)
def test_what_is_not_a_video_is_refused_by_name(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        open_video(tmp_path / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_rather_than_waited_on(tmp_path):
    os.mkfifo(tmp_path / "v.mp4")
    with pytest.raises(InputError, match="pipe"):
        open_video(tmp_path / "v.mp4")


@pytest.mark.parametrize("stem", ["a b", "vidéo", "100%", "%03d", "12:30", "concat:a", "-y"])
@pytest.mark.parametrize("suffix", [".mp4", ".gif", ""])
def test_awkward_names_are_only_names(tmp_path, monkeypatch, stem, suffix):
    monkeypatch.chdir(tmp_path)
    write_video(stem + suffix, gradients(2))
    assert [path.name for path in tmp_path.iterdir()] == [stem + suffix]
    assert len(read_video(stem + suffix).frames) == 2


def playlists(target):
    hls = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{target}\n#EXT-X-ENDLIST\n"
    concat = f"ffconcat version 1.0\nfile '{target}'\n"
    return {"hls.m3u8": hls, "hls.mp4": hls, "list.ffconcat": concat, "list.mp4": concat}


def test_nothing_opens_a_connection(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/v.ts"
        with pytest.raises(InputError, match="only local files"):
            open_video(url)
        with pytest.raises(InputError):
            write_video(url.replace(".ts", ".mp4"), gradients())
        for name, text in playlists(url).items():
            (tmp_path / name).write_text(text)
            with pytest.raises(InputError, match="playlists"):
                open_video(tmp_path / name)
        waiting, _, _ = select.select([listener], [], [], 0)
    assert not waiting


def test_a_playlist_opens_no_other_file(tmp_path):
    encode(tmp_path / "other.ts", gradients())
    for name, text in playlists("other.ts").items():
        (tmp_path / name).write_text(text)
        with pytest.raises(InputError, match="playlists"):
            open_video(tmp_path / name)
    with av.open(tmp_path / "list.mp4") as unguarded:
        assert len(list(unguarded.decode(video=0))) == 4
