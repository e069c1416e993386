"""MP4, Matroska, WebM and GIF, through FFmpeg's encoders."""

import contextlib
import dataclasses
import functools
import io
import math
import struct
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import OutputContainer
from PIL import Image

from jaxnerv.errors import InputError
from jaxnerv.video import matroska
from jaxnerv.video.colour import ColourConverter, tag_colours
from jaxnerv.video.notices import Notices
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.timing import Timing
from jaxnerv.video.writers.audio import SoundWriter, lead_of
from jaxnerv.video.writers.schedule import schedule

# Without this, x264's AVX-512 code gives other bytes from run to run at some sizes.
REPEATABLE_X264 = "cpu-independent=1"
_H264 = ("libx264", {"preset": "fast", "x264-params": REPEATABLE_X264})
_VP9 = ("libvpx-vp9", {"b": "0", "cpu-used": "4", "row-mt": "1"})
# By default x264 starves the last frames of a stream and favours the first, which makes a step of
# 4 dB at each join.
_H264_PARTS = f"qcomp=0.85:ipratio=1.1:stitchable=1:{REPEATABLE_X264}"
_MUXERS = {".mp4": "mp4", ".mkv": "matroska", ".webm": "webm"}
_MAX_CLOCK_RATE = 10**6
_SOUND_CLOCK_RATE = 48000
_MAX_ASPECT_TERM = 65535  # H.264 stores each in 16 bits.
_PACKET = struct.Struct("<qqq?Q")


@contextlib.contextmanager
def _format_limits() -> Iterator[None]:
    try:
        yield
    except (OverflowError, av.error.ArgumentError, av.error.InvalidDataError) as error:
        raise InputError(
            "The output's format cannot hold this video's frame rate, size or pixel aspect. "
            "Write a .npy or a folder."
        ) from error


def write_movie(
    path: Path, frames: Iterable[np.ndarray], *, sound: Sound = (), **settings: Any
) -> None:
    """`settings` are the fields of `Movie`."""
    Movie(**settings).write(path, frames, sound)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Movie:
    """Writes 8-bit 4:2:0, the only sampling that every player takes: at once, or in parts.

    At the default `crf`, the encoder's loss is small beside a network's.
    """

    suffix: str
    size: tuple[int, int]
    timing: Timing | Fraction
    pixel_aspect: Fraction
    notices: Notices
    crf: int = 10
    is_in_parts: bool = False

    def write(self, path: Path, frames: Iterable[np.ndarray], sound: Sound) -> None:
        times, convert = self._schedule(), ColourConverter().from_rgb
        self._mux(path, lambda stream: _encoded(stream, frames, times, convert), sound)

    @_format_limits()
    def encode_part(self, frames: Iterable[np.ndarray], start: int) -> bytes:
        """The packets of the frames from `start` on, as a stream that refers to no other part.

        Every part has the whole movie's settings, so that one header describes them all.
        """
        times = (row.tolist() for row in self._times[start:])
        with av.open(io.BytesIO(), "w", _MUXERS[self.suffix]) as container:
            packets = _encoded(
                self._add_picture(container), frames, times, ColourConverter().from_rgb
            )
            return b"".join(
                _PACKET.pack(x.pts, x.dts, x.duration, x.is_keyframe, x.size) + bytes(x)
                for x in packets
            )

    def join(self, path: Path, parts: Iterable[bytes], sound: Sound) -> None:
        """Copies what `encode_part` made, without coding it again."""
        self._mux(path, lambda stream: (x for y in parts for x in _unpacked(y, stream)), sound)

    def check(self) -> None:
        """Refuses what `join` would, before any part is made."""
        with _format_limits(), av.open(io.BytesIO(), "w", _MUXERS[self.suffix]) as container:
            self._add_picture(container)
            container.start_encoding()

    @functools.cached_property
    def _time_base(self) -> Fraction:
        return _mp4_time_base(self.timing) if self.suffix == ".mp4" else Fraction(1, 1000)

    @functools.cached_property
    def _aspect(self) -> Fraction:
        most = max(1, int(_MAX_ASPECT_TERM / (self.pixel_aspect + 1)))
        return self.pixel_aspect.limit_denominator(most)

    @functools.cached_property
    def _times(self) -> np.ndarray:
        assert isinstance(self.timing, Timing)
        return np.fromiter(self._schedule(), np.dtype((np.int64, 2)))

    def _schedule(self) -> Iterator[tuple[int, int]]:
        return schedule(self.timing, time_base=self._time_base, notices=self.notices)

    def _add_picture(self, container: OutputContainer) -> av.VideoStream:
        # H.264 can hold an odd size only as 4:4:4, which hardware decoders and browsers refuse.
        (width, height), timing = self.size, self.timing
        is_odd = width % 2 == 1 or height % 2 == 1
        if is_odd and self.suffix == ".mp4":
            self.notices.warn(
                "its odd size is written as VP9, which QuickTime does not play. For H.264, use "
                f"--resize to get even sides, such as {width + width % 2}x{height + height % 2}."
            )
        codec, options = _VP9 if is_odd or self.suffix == ".webm" else _H264
        stream = _add_stream(
            container, codec, size=self.size, timing=timing, time_base=self._time_base
        )
        encoder = stream.codec_context
        encoder.options = {**options, "crf": str(self.crf)}
        if self.is_in_parts and codec == _H264[0]:
            encoder.options |= {"x264-params": _H264_PARTS}
        encoder.sample_aspect_ratio = self._aspect
        encoder.thread_type = "AUTO"
        tag_colours(encoder)
        if isinstance(timing, Timing) and not timing.is_constant:
            encoder.max_b_frames = 0  # MP4 keeps durations in decoding order.
        return stream

    @_format_limits()
    def _mux(
        self, path: Path, packets: Callable[[av.VideoStream], Iterable[av.Packet]], sound: Sound
    ) -> None:
        is_mp4, time_base = self.suffix == ".mp4", self._time_base
        # An MP4's edit lists place the sound, in ticks of the movie's clock.
        finer = math.ceil(_SOUND_CLOCK_RATE * time_base) if sound else 1
        options = (
            {"movflags": "+faststart", "movie_timescale": str(finer * time_base.denominator)}
            if is_mp4
            else {"write_crc32": "0"}  # A checksum would not survive `set_display_aspect`.
        )
        needs_display_size = not is_mp4 and self._aspect != 1
        muxer, lead = _MUXERS[self.suffix], lead_of(sound, time_base)
        with av.open(f"file:{path}", "w", muxer, container_options=options) as container:
            stream = self._add_picture(container)
            if needs_display_size:
                stream.metadata["title"] = matroska.PLACEHOLDER_TITLE
            writer = SoundWriter(container, sound, lead=lead * time_base, notices=self.notices)
            with contextlib.closing(writer):
                for packet in packets(stream):
                    packet.pts, packet.dts = (packet.pts or 0) + lead, (packet.dts or 0) + lead
                    writer.mux_until(packet.dts * time_base)
                    container.mux(packet)
                writer.mux_until(math.inf)
        if needs_display_size:
            matroska.set_display_aspect(path, size=self.size, pixel_aspect=self._aspect)


@_format_limits()
def write_gif(
    path: Path,
    frames: Iterable[np.ndarray],
    *,
    size: tuple[int, int],
    timing: Timing | Fraction,
    notices: Notices,
) -> None:
    """Writes a looping GIF with a palette for each frame."""
    time_base = Fraction(1, 100)
    with av.open(f"file:{path}", "w", "gif") as container:
        stream = _add_stream(container, "gif", size=size, timing=timing, time_base=time_base)
        stream.codec_context.pix_fmt = "pal8"
        # Differences are taken between indices, which mean nothing across palettes.
        stream.codec_context.options = {"gifflags": "0", "global_palette": "0"}
        # Browsers show a delay of one tick as ten.
        times = schedule(timing, time_base=time_base, notices=notices, shortest=2)
        for packet in _encoded(stream, frames, times, _to_palette):
            container.mux(packet)


def _mp4_time_base(timing: Timing | Fraction) -> Fraction:
    tick = timing.time_base if isinstance(timing, Timing) else 1 / timing
    return Fraction(1, min(tick.denominator, _MAX_CLOCK_RATE))


def _add_stream(
    container: OutputContainer,
    codec: str,
    *,
    size: tuple[int, int],
    timing: Timing | Fraction,
    time_base: Fraction,
) -> av.VideoStream:
    rate = timing.rate if isinstance(timing, Timing) else timing
    stream = container.add_stream(codec, rate=rate.limit_denominator(100_000))
    assert isinstance(stream, av.VideoStream)
    stream.codec_context.width, stream.codec_context.height = size
    stream.time_base = stream.codec_context.time_base = time_base
    return stream


def _encoded(
    stream: av.VideoStream,
    frames: Iterable[np.ndarray],
    times: Iterator[tuple[int, int]],
    convert: Callable[[np.ndarray], av.VideoFrame],
) -> Iterator[av.Packet]:
    durations: dict[int | None, int] = {}  # Encoders reorder frames and forget their lengths.

    def encode(picture: av.VideoFrame | None) -> Iterator[av.Packet]:
        for packet in stream.encode(picture):
            packet.duration = durations.pop(packet.pts, 0)
            yield packet

    for frame, (start, duration) in zip(frames, times, strict=False):
        picture = convert(frame)
        picture.pts, picture.duration = start, duration
        picture.time_base = stream.codec_context.time_base
        durations[start] = duration
        yield from encode(picture)
    yield from encode(None)


def _unpacked(part: bytes, stream: av.VideoStream) -> Iterator[av.Packet]:
    file = io.BytesIO(part)
    while head := file.read(_PACKET.size):
        pts, dts, duration, is_keyframe, size = _PACKET.unpack(head)
        packet = av.Packet(size)  # FFmpeg's own buffer has the margin that its parsers overread
        packet.update(file.read(size))
        packet.pts, packet.dts, packet.duration = pts, dts, duration
        packet.is_keyframe, packet.stream = is_keyframe, stream
        packet.time_base = stream.codec_context.time_base
        yield packet


def _to_palette(frame: np.ndarray) -> av.VideoFrame:
    image = Image.fromarray(frame).quantize(256)
    colours = np.reshape(image.getpalette() or [], (-1, 3))
    argb = np.full((256, 4), 255, np.uint8)
    argb[: len(colours), 1:] = colours
    return av.VideoFrame.from_ndarray((np.array(image), argb), format="pal8")  # type: ignore[arg-type]
