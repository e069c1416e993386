"""Sound, against the source's own packets and against a click that goes with a flash."""

import dataclasses
import json
import zlib
from pathlib import Path

import av
import jax
import numpy as np
import pytest

import jaxnerv
from jaxnerv import InputError
from jaxnerv.cli import main
from jaxnerv.codec import encoding
from jaxnerv.format import header as headers
from jaxnerv.format.container import NervFile, front_matter
from jaxnerv.methods.contract import Request
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.table import METHODS
from jaxnerv.video import open_video
from jaxnerv.video.sound.packing import Extent
from tests.codec import reference_decoder
from tests.codec.clicks import FLASH, FPS, FRAMES, heard, lag, packets_of, write_clicks
from tests.codec.fixtures import GOLDEN, waves
from tests.methods.toy import ToyDecoder, ToyMethod, ToyPlan

ROUNDING = 0.002  # Matroska counts milliseconds, on the way in and on the way out


@pytest.fixture(autouse=True)
def toy(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "toy", ToyMethod())
    monkeypatch.chdir(tmp_path)
    # Scoring compiles for each size, and is not at issue here.
    monkeypatch.setattr(encoding, "_scoring_seconds", lambda *_: 0)
    monkeypatch.setattr(encoding, "frame_scores", lambda *x: dict.fromkeys(x[2], np.zeros(1)))


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    return write_clicks(tmp_path_factory.mktemp("sound") / "in.mp4", "aac")


def encode(source, output="a.nerv", **options):
    return jaxnerv.encode(
        source, output, **{"model": "toy", "audio": True, "force": True} | options
    )


def decode(output, source="a.nerv", **options):
    jaxnerv.decode(source, output, force=True, **options)
    return output


def stored_packets(path="a.nerv"):
    tracks = reference_decoder.sound(Path(path).read_bytes())
    return [[data for data, *_ in packets] for *_, packets in tracks]


def audio_streams(path):
    with av.open(path) as container:
        return [(x.codec_context.codec.canonical_name, x.language) for x in container.streams.audio]


@pytest.mark.parametrize(
    ("source", "codec", "output", "settings"),
    [
        ("in.mp4", "aac", "out.mp4", {}),
        ("in.mov", "aac", "out.mkv", {"rate": 44100}),
        ("in.webm", "libopus", "out.webm", {}),
        ("in.mkv", "libopus", "out.mp4", {}),
        ("in.webm", "vorbis", "out.mkv", {}),
        ("in.avi", "mp3", "out.mp4", {}),
        ("in.mov", "pcm_s16le", "out.mkv", {}),
        ("in.mkv", "pcm_s24le", "out.mp4", {}),
        ("in.mp4", "ac3", "out.mp4", {"layout": "5.1"}),
        ("in.ts", "mp2", "out.mkv", {"offset": 100}),
    ],
)
def test_sound_is_copied_and_cut_in_sync(source, codec, output, settings, caplog):
    source = write_clicks(Path(source), codec, **settings)
    packets, (samples, _), expected = packets_of(source), heard(source), lag(source)
    report = encode(source)
    assert stored_packets() == [packets]
    assert b"".join(packets_of(decode(output))) == b"".join(packets)
    assert lag(output) == pytest.approx(expected, abs=ROUNDING)
    overhead = report.audio_bytes - sum(map(len, packets)) - 3400 * (codec == "vorbis")
    assert overhead < 130 + 5 * len(packets)

    encode(source, frames=slice(9, 26))
    assert len(stored_packets()[0]) < 0.8 * len(packets)
    part, times = heard(decode(output, frames=slice(4, 12)))
    assert lag(output) == pytest.approx(expected, abs=ROUNDING)
    assert times[0] == pytest.approx(0, abs=ROUNDING)
    assert -ROUNDING < times[-1] - 8 / FPS < 0.045  # FFmpeg plays an MP4's last packet whole
    # The very first samples are right only if the decoder had its pre-roll.
    first = samples.argmax() - part.argmax()
    np.testing.assert_allclose(part[:1000], samples[first : first + 1000], atol=0.01)
    assert "encoded again" not in caplog.text


@pytest.mark.parametrize("span", [(0.5, 0.9), (-0.5, 2)], ids=["shorter", "longer"])
@pytest.mark.parametrize("output", ["out.mp4", "out.mkv"])
def test_sound_keeps_its_own_span_unless_frames_are_left_out(span, output):
    source = write_clicks(Path("in.ts"), "aac", span=span, offset=10)
    encode(source)
    assert stored_packets() == [packets_of(source)]
    assert heard(decode(output))[1][[0, -1]] == pytest.approx(span, abs=0.03)
    assert abs(lag(output)) < ROUNDING
    _, times = heard(decode(output, frames=slice(5, 20)))
    assert times[[0, -1]] == pytest.approx([max(span[0] - 0.2, 0), 0.6], abs=0.03)
    assert abs(lag(output)) < ROUNDING


def test_joined_transport_streams_stay_in_sync():
    Path("in.ts").write_bytes(3 * write_clicks(Path("one.ts"), "ac3", offset=5).read_bytes())
    encode("in.ts", frames=slice(2 * FRAMES + 5, None))
    assert abs(lag(decode("out.mp4"))) < ROUNDING


def joined_aac(path, second, *, header_bytes=0):
    """The second half has other settings."""
    first = write_clicks(path, "aac", offset=1).read_bytes()
    rest = write_clicks(path, "aac", offset=3, **second).read_bytes()[header_bytes:]
    path.write_bytes(first + rest)
    return path


@pytest.mark.parametrize("second", [{"rate": 32000}, {"layout": "mono"}, {}])
def test_aac_that_changes_in_a_broadcast_is_encoded_again(second, caplog):
    encode(joined_aac(Path("in.ts"), second))
    assert abs(lag(decode("late.mp4", frames=slice(FRAMES + 5, None)))) < ROUNDING
    samples, _ = heard(decode("all.mkv"))
    assert len(samples) / 48000 == pytest.approx(2 * FRAMES / FPS, abs=0.1)
    assert caplog.text.count("rate or channels change") == 2 * bool(second)


@pytest.mark.parametrize("second", [{"rate": 32000}, {"layout": "mono"}, {}])
def test_settings_that_a_container_changes_get_a_notice(second, caplog):
    encode(joined_aac(Path("in.flv"), second, header_bytes=13))
    assert caplog.text.count("changes its codec's settings at 2.0 s") == bool(second)


def test_every_stream_is_kept_and_passed_on_and_encoded_again_only_if_it_must_be(caplog):
    source = write_clicks(Path("in.mkv"), "libopus", "ac3", "pcm_u8", layout="mono")
    encode(source, "first.nerv")
    encode("first.nerv")
    assert stored_packets() == [packets_of(source, x) for x in range(3)]
    for output, codecs in {"out.mp4": ("opus", "ac3", "aac"), "out.webm": 3 * ["opus"]}.items():
        decode(output, frames=slice(10, 20))
        assert audio_streams(output) == list(zip(codecs, ("fra", "deu", "ita"), strict=True))
        assert max(abs(lag(output, x)) for x in range(3)) < ROUNDING
    assert caplog.text.count("encoded again") == 3


def test_codecs_without_a_name_in_matroska(caplog):
    encode(write_clicks(Path("in.avi"), "adpcm_ms"))
    assert stored_packets() == [packets_of("in.avi")]
    assert abs(lag(decode("out.mkv"))) < ROUNDING
    assert encode(write_clicks(Path("in.mov"), "adpcm_ima_qt")).audio_bytes == 0
    assert "adpcm_ima_qt, which a .nerv cannot hold" in caplog.text


def test_sound_is_counted_apart(movie):
    silent, report = encode(movie, "silent.nerv", audio=False), encode(movie)
    assert report.bytes == Path("a.nerv").stat().st_size == silent.bytes + report.audio_bytes
    for name, made in {"a.nerv": report, "silent.nerv": silent}.items():
        found = jaxnerv.info(name)
        assert (found.audio, found.audio_bytes) == (made is report, made.audio_bytes)
        assert found.bpp == made.bpp == silent.bpp
    found, sound = jaxnerv.info(movie), sum(map(len, packets_of(movie)))
    assert found.bpp == 8 * (movie.stat().st_size - sound) / (FRAMES * 16 * 16)

    video = open_video(movie)
    assert 0 <= video.audio_bytes - report.audio_bytes < 56
    request = Request(video, EncodeOptions.of(), jax.devices()[0])
    told = [request._replace(audio=x).audio_bytes for x in (True, None, False)]
    assert told == [video.audio_bytes, video.audio_bytes, 0]
    with av.open(str(movie)) as container:
        assert video.picture_bytes == sum(x.size for x in container.demux(video=0))
    assert 0 < open_video(movie, frames=slice(3, 9)).picture_bytes < video.picture_bytes / 2
    assert (open_video(waves()).picture_bytes, open_video(waves()).audio_bytes) == (None, 0)


@pytest.mark.parametrize(
    ("flags", "habit", "is_kept", "notice"),
    [
        ("", False, False, "Add --audio"),
        ("", True, True, None),
        ("--audio", False, True, None),
        ("--no-audio", True, False, None),
        ("--audio --fps 25", False, True, None),
        ("--audio --fps 30", False, False, "--fps moves the frames"),
    ],
)
def test_the_flags_and_the_habit(movie, monkeypatch, capsys, flags, habit, is_kept, notice):
    monkeypatch.setattr(ToyPlan, "keeps_audio", habit)
    assert main(["encode", str(movie), *f"-o a.nerv --model toy --json {flags}".split()]) == 0
    printed = capsys.readouterr()
    assert bool(json.loads(printed.out)["audio_bytes"]) == is_kept
    header, _ = reference_decoder.split(Path("a.nerv").read_bytes())
    assert (header["requires"], "audio" in header) == (["audio"] * is_kept, is_kept)
    assert notice in printed.err if notice else "dropped" not in printed.err


def test_what_keeps_no_sound_says_so(movie, capsys, caplog):
    assert main(["encode", str(movie), "-o", "a.nerv", "--audio", "--no-audio"]) == 1
    assert "not both" in capsys.readouterr().err
    encode(waves())
    assert "has no audio" in caplog.text
    assert encode(movie, frames=slice(0, 9, 2)).audio_bytes == 0
    assert "a step in --frames" in caplog.text
    encode(write_clicks(Path("in.mp4"), "aac", span=(0, 0.3)), frames=slice(FLASH, None))
    assert "no sound in these frames" in caplog.text
    assert not jaxnerv.info("a.nerv").audio
    encode(movie, frames=slice(2))
    for output in ("out.npy", "out.gif", "out.y4m", "out/", None):
        for audio in (True, False):
            caplog.clear()
            decode(output, audio=audio)
            assert len(caplog.records) == audio


def test_views_keep_sound_where_they_keep_time(movie, monkeypatch, caplog):
    load = ToyDecoder.load
    monkeypatch.setattr(ToyDecoder, "require_views", lambda _: None)
    monkeypatch.setattr(ToyDecoder, "load", lambda *x: lambda at, _: load(*x)(round(at), None))
    encode(movie)
    assert abs(lag(decode("out.mp4", fps=FPS, frames=slice(10, 20)))) < ROUNDING
    assert audio_streams(decode("out.mp4", times=[0.1, 0.5])) == []
    assert "cannot follow --times" in caplog.text


def test_a_decoder_without_the_feature_names_it(movie, monkeypatch):
    encode(movie)
    monkeypatch.setattr(headers, "AUDIO", "another")
    with pytest.raises(InputError, match="needs the feature 'audio'"):
        NervFile("a.nerv")


def test_damaged_sound_is_refused_and_leaves_the_picture(movie):
    encode(movie)
    data = Path("a.nerv").read_bytes()
    Path("a.nerv").write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    for use in (lambda: jaxnerv.info("a.nerv"), lambda: decode("out.mp4")):
        with pytest.raises(InputError, match=r"sound fails its checksum.*--no-audio"):
            use()
    assert main(["decode", "a.nerv", "-o", "out.mp4", "--no-audio"]) == 0
    Path("a.nerv").write_bytes(data[:-1])
    with pytest.raises(InputError, match="cut short"):
        jaxnerv.info("a.nerv")


def with_track(track, source="a.nerv"):
    """A file whose checksums vouch for these bytes."""
    file = NervFile(source)
    header = dataclasses.replace(file.header, audio=(Extent(len(track), zlib.crc32(track)),))
    Path("b.nerv").write_bytes(front_matter(header) + file.read_segment(0) + track)
    return "b.nerv"


FRONT = b"\x64\0\x07\x86\x85A_AAC"


@pytest.mark.parametrize(
    ("track", "message"),
    [
        (b"", "too long"),
        (b"\0" + FRONT[1:], "description"),
        (b"\x64\0\x02\x86\x85", "description"),
        (FRONT + 9 * b"\xff", "number"),
        (FRONT + b"\xf8\xff\xff\xff\x7f", "too long"),
        (FRONT + b"\0", "empty"),
        (FRONT + b"\x08a\x08b", "times"),
        (FRONT.replace(b"AAC", b"NEW") + b"\x08a", "codec"),
    ],
)
def test_a_malformed_track_is_refused(track, message):
    encode(waves())
    with pytest.raises(InputError, match=message):
        decode("out.mp4", with_track(track))
    assert not Path("out.mp4").exists()


def test_a_source_that_changes_is_noticed_and_the_work_is_kept(monkeypatch):
    source, train = write_clicks(Path("in.mp4"), "aac"), encoding.train_segments

    def train_and_change(*arguments):
        train(*arguments)
        write_clicks(source, "aac", span=(0, 0.5))

    with monkeypatch.context() as patch, pytest.raises(InputError, match="changed"):
        patch.setattr(encoding, "train_segments", train_and_change)
        encode(source)
    monkeypatch.setattr(ToyPlan, "encode_segment", None)  # the choice of sound is no part of it
    assert encode(source, audio=False).frames == FRAMES


def test_an_old_file_with_sound_decodes_as_it_did():
    # Frames 14:20 of a movie of clicks in Opus. It is never made again.
    path = GOLDEN / "sound" / "clicks.nerv"
    assert packets_of(decode("out.webm", path)) == stored_packets(path)[0]
    assert abs(lag("out.webm")) < ROUNDING


@pytest.mark.parametrize(
    "name",
    [
        "alpha_vp9.webm",
        "android_portrait_fullrange.mp4",
        "browser_no_duration_vp9.webm",
        "bt601_limited.mov",
        "iphone_portrait_hlg10.mov",
        "mpeg4_wrong_count.avi",
        "rotate_and_mirror.mp4",
        "two_video_streams.mp4",
    ],
)
def test_real_files(shared, name):
    source = shared / "wild" / name
    encode(source, resize=(16, 16), frames=slice(12))
    assert audio_streams(decode("out.mkv"))
    for track, kept in enumerate(stored_packets()):
        assert packets_of("out.mkv", track) == kept == packets_of(source, track)[: len(kept)]
    (samples, times), (expected, expected_times) = heard("out.mkv"), heard(source)
    np.testing.assert_allclose(samples, expected[: len(samples)], atol=1e-4)
    assert times[0] == pytest.approx(expected_times[0], abs=ROUNDING)
