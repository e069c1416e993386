"""Video files that FFmpeg decodes."""

import collections
import contextlib
import functools
import math
from collections.abc import Generator, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from jaxnerv.errors import InputError
from jaxnerv.video import matroska
from jaxnerv.video.colour import (
    DEEP_GREY,
    ColourConverter,
    colour_choices,
    guess_matrix,
    report_colour_losses,
)
from jaxnerv.video.levels import Scale
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import check_frame_size, resize
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.audio import PictureClock, read_sound
from jaxnerv.video.readers.ffmpeg import DECODER_OPTIONS, open_local, ratio_of
from jaxnerv.video.readers.joins import across_joins
from jaxnerv.video.readers.orientation import Orientation
from jaxnerv.video.readers.reader import (
    PendingFrame,
    Reader,
    Stamp,
    explained_read_failures,
    picked,
)
from jaxnerv.video.readers.seeking import (
    FrameIndex,
    KeyFrame,
    begins_at_key,
    from_key,
    index_frames,
)
from jaxnerv.video.readers.timestamps import recover_timing
from jaxnerv.video.readers.truncation import is_cut_short
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.timing import Timing

# FFmpeg's own VP8 and VP9 decoders ignore WebM's alpha channel.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_STILL_PICTURES = Disposition.attached_pic | Disposition.timed_thumbnails
_MOST_TRIED_KEYS = 8


class ContainerReader(Reader):
    """The main video stream of a file. Its first frame sets the size and orientation."""

    def __init__(self, path: Path, notices: Notices, given: RawFormat) -> None:
        self.notices = notices
        self.byte_size = path.stat().st_size
        self._path = path.absolute()
        with self._open() as container:
            if not container.streams.video and is_cut_short(self._path):
                raise self._failure("cut short", good_frames=0)
            stream = _main_stream(container, notices)
            self.has_audio = bool(container.streams.audio)
            self._stream_index = stream.index
            self._time_base = ratio_of(stream.time_base)
            self._stated_rate = _stated_rate(stream)
            # AVI stores decoding times only, and FFmpeg's guesses at the others leave gaps.
            self._stamped_by_dts = container.format.name == "avi"
            try:
                first = next(self._decode(container, stream.codec_context))
            except InputError:
                if (found := self._first_after_damage()) is None:
                    raise
                first = found
            aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio
            is_y4m = container.format.name == "yuv4mpegpipe"
        self.choices += colour_choices(first)
        matrix = given.matrix or guess_matrix(first, notices, is_uncompressed=is_y4m)
        scale = Scale(self._samples, notices, given.levels)
        self._converter = functools.partial(ColourConverter, matrix, scale)
        self.pixel_aspect = ratio_of(aspect)
        self.size = self._stored_size = (first.width, first.height)
        self._orientation = Orientation.of(first, notices)
        if self._orientation.transposed:
            self.size, self.pixel_aspect = (first.height, first.width), 1 / self.pixel_aspect
        if first.format.name not in DEEP_GREY:  # Refuses unknown colours before any long work.
            self._converter().to_rgb(first, notices)
        report_colour_losses(first, notices)
        if first.interlaced_frame:
            notices.warn("it is interlaced, and its fields are left woven together.")

    def walk(
        self, *, threads: bool = True, key: KeyFrame | None = None
    ) -> Generator[PendingFrame, None, None]:
        converter = self._converter()
        with self._open() as container:
            stream = container.streams[self._stream_index]
            frames = self._decode(container, _full_decoder(stream, threads=threads), key)
            for index, frame in enumerate(frames, key.frame if key else 0):
                if (frame.width, frame.height) != self._stored_size:
                    self.notices.warn(
                        "its size changes mid-stream; all frames are scaled to {}x{}.".format(
                            *self.size
                        )
                    )
                time = frame.dts if self._stamped_by_dts or frame.pts is None else frame.pts
                render = functools.partial(self._render, frame, converter)
                yield PendingFrame(render, Stamp(time, _duration(frame, index, stream)))

    def walk_for(self, start: int) -> Generator[PendingFrame, None, None]:
        done = 0
        try:
            with contextlib.closing(self.walk()) as walk:
                for done, frame in enumerate(walk, 1):  # noqa: B007
                    yield frame
        except InputError:
            keys = [x for x in self._index.keys if done < x.frame <= start]
            if not keys:
                raise
            yield from [PendingFrame(lambda: np.zeros(0))] * (keys[-1].frame - done)
            yield from self.walk(key=keys[-1])

    def _first_after_damage(self) -> av.VideoFrame | None:
        for key in self._index.keys[1:_MOST_TRIED_KEYS]:
            with contextlib.suppress(InputError), self._open() as container:
                decoder = _full_decoder(container.streams[self._stream_index], threads=False)
                return next(self._decode(container, decoder, key))
        return None

    def _samples(self) -> Iterator[np.ndarray]:
        with self._open() as container:
            decoder = _full_decoder(container.streams[self._stream_index])
            yield from (frame.to_ndarray() for frame in self._decode(container, decoder))

    def listed_count(self) -> int:
        return self._index.frames

    def frames_at(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        done = 0
        for frame in self._sought(indices):
            done += 1
            yield frame
        if done < len(indices):  # reading from the start finds them, or says what is wrong
            yield from picked(self.walk(threads=False), indices[done:])

    def _sought(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Those frames, each from the key frame before it, for as long as seeking finds them."""
        index, converter = self._index, self._converter()
        if index.times is None:
            return
        with self._open() as container, contextlib.suppress(av.FFmpegError, _DamageError):
            stream = container.streams[self._stream_index]
            decoder, reached = _full_decoder(stream, threads=False), -math.inf
            if decoder is not stream.codec_context:  # a seek would not flush it
                return
            decoder.options = _strict_options(decoder)

            def onward() -> Iterator[av.VideoFrame]:
                for packet in container.demux(stream):
                    if packet.size or packet.dts is None:
                        yield from _decode_packet(decoder, packet, strict=True)

            frames = onward()
            for at in indices:
                if (key := index.key_before(at)) is not None and key > reached:
                    container.seek(key, stream=stream)
                    frames = onward()
                reached = index.times[at]
                frame = next((x for x in frames if x.pts is None or x.pts >= reached), None)
                if frame is None or frame.pts != reached or frame.is_corrupt:
                    return
                yield self._render(frame, converter)

    @functools.cached_property
    def _index(self) -> FrameIndex:
        with self._open() as container:
            stream = container.streams[self._stream_index]
            assert isinstance(stream, av.VideoStream)
            return index_frames(container, stream)

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        return recover_timing(
            stamps, time_base=self._time_base, stated_rate=self._stated_rate, notices=self.notices
        )

    def sound(self, stamps: Sequence[Stamp], start: int) -> Sound:
        timing = self.timing(stamps)
        clock = PictureClock(stamps=stamps, time_base=self._time_base, timing=timing, start=start)
        return read_sound(self._open, clock, self.notices)

    def spent_on_audio(self) -> int:
        size = 0
        with self._open() as container, contextlib.suppress(av.FFmpegError):
            for packet in container.demux(container.streams.audio) if self.has_audio else ():
                size += packet.size
        return size

    def spent_on_picture(self, frames: range) -> int:
        """Their packets, or their even share if that is more, as it is between key frames."""
        sizes, hidden = [], 0
        with self._open() as container, contextlib.suppress(av.FFmpegError):
            for packet in container.demux(container.streams[self._stream_index]):
                if packet.is_discard:  # an edit list hides it, but those that are shown need it
                    hidden += packet.size
                elif packet.size:
                    sizes.append(packet.size)
        share = (sum(sizes) + hidden) * len(frames) // max(len(sizes), len(frames))
        return max(sum(sizes[frames.start : frames.stop : frames.step]), share)

    def _render(self, frame: av.VideoFrame, converter: ColourConverter) -> np.ndarray:
        return resize(self._orientation.apply(converter.to_rgb(frame, self.notices)), self.size)

    @contextlib.contextmanager
    def _open(self) -> Iterator[InputContainer]:
        name = self.notices.name
        with explained_read_failures(name):
            self._path.open("rb").close()  # FFmpeg reports bad data as system errors too.
            try:
                container = open_local(self._path)
            except av.FFmpegError as error:
                if is_cut_short(self._path):
                    raise self._failure("cut short", good_frames=0) from error
                raise InputError(
                    f"{name} is not a video in a supported format, or is damaged. Name a video "
                    "file such as .mp4 or .mkv (playlists are not followed) or a folder of frames."
                ) from error
            with container:
                yield container

    def _decode(
        self, container: InputContainer, decoder: av.VideoCodecContext, key: KeyFrame | None = None
    ) -> Iterator[av.VideoFrame]:
        """Every frame, stopping at damage where a player would paint over it."""
        decoder.options = _strict_options(decoder)
        count, is_damaged = key.frame if key else 0, False
        has_started = begins_at_key(container.streams[self._stream_index])
        try:
            packets = self._packets(container)
            if container.format.name == "mpegts":
                packets = across_joins(packets, self.notices)
            for packet in from_key(packets, key) if key else packets:
                has_started = has_started or packet.is_keyframe
                if packet.size == 0 and packet.dts is not None:
                    continue  # A dropped frame, which the decoder would take for the end.
                for frame in _decode_packet(decoder, packet, strict=has_started):
                    if frame.is_corrupt:
                        raise _DamageError
                    check_frame_size(frame.width, frame.height, name=self.notices.name)
                    yield frame
                    count += 1
        except (av.FFmpegError, _DamageError, matroska.StructureError):
            is_damaged = True
        if is_cut_short(self._path):
            raise self._failure("cut short", good_frames=count)
        if is_damaged or count == 0:
            raise self._failure("damaged", good_frames=count)

    def _packets(self, container: InputContainer) -> Iterator[av.Packet]:
        """The stream's packets and then an empty one, which drains the decoder."""
        offsets, verified = matroska.verified_offsets(self._path), 0.0
        stream, count = container.streams[self._stream_index], 0
        listed = len(stream.index_entries) if container.format.name == "avi" else 0
        for packet in container.demux(stream):
            count += packet.size > 0
            while packet.pos is not None and verified <= packet.pos:
                verified = next(offsets, math.inf)
            yield packet
        collections.deque(offsets, maxlen=0)
        if count < listed and not is_cut_short(self._path):
            raise InputError(
                f"{self.notices.name} is damaged: {listed - count} of its {listed} frames are "
                "missing. Copy or download it again."
            )

    def _failure(self, fault: str, *, good_frames: int) -> InputError:
        problem = f"{self.notices.name} is {fault}"
        if good_frames == 0:
            return InputError(f"{problem}: no frame can be read. Copy or download it again.")
        return InputError(
            f"{problem} after {good_frames} frames. "
            f"Copy or download it again, or use only frames 0:{good_frames}"
            + (", or a range after the damage." if fault == "damaged" else ".")
        )


class _DamageError(Exception):
    """FFmpeg marked a packet or a frame as corrupt."""


def _strict_options(decoder: av.VideoCodecContext) -> dict[str, Any]:
    """Some decoders conceal errors without marking the frame unless told to stop at them.

    H.264's marks them anyway, and would also stop where an open group of pictures was cut.
    """
    checks = "crccheck" if decoder.name == "h264" else "crccheck+explode"
    return {**DECODER_OPTIONS, "err_detect": checks}


def _decode_packet(
    decoder: av.VideoCodecContext, packet: av.Packet, *, strict: bool
) -> list[av.VideoFrame]:
    """Not `strict` before the first key frame, since captures of a broadcast start anywhere."""
    try:
        if packet.is_corrupt:
            raise _DamageError
        return decoder.decode(packet)
    except (av.FFmpegError, _DamageError):
        if strict:
            raise
        return []


def _main_stream(container: InputContainer, notices: Notices) -> av.VideoStream:
    """The stream marked as default and then the largest, as the ffmpeg command chooses."""
    moving = [item for item in container.streams.video if not item.disposition & _STILL_PICTURES]
    if not moving:
        held = "audio but no video" if container.streams.audio else "no video"
        raise InputError(f"{notices.name} holds {held}. Name a video file.")
    # An animated AVIF has a still picture too, for viewers that cannot animate.
    if any(item.frames > 1 for item in moving):
        moving = [item for item in moving if item.frames != 1]
    decodable = [item for item in moving if item.codec_context is not None]
    if not decodable:
        raise InputError(f"{notices.name} uses an unknown codec. Convert it to H.264 first.")

    def rank(item: av.VideoStream) -> tuple[bool, int]:
        pixels = item.codec_context.width * item.codec_context.height
        return bool(item.disposition & Disposition.default), pixels

    stream = max(decodable, key=rank)
    if len(moving) > 1:
        notices.warn(
            f"it has {len(moving)} video streams; reading the one of "
            f"{stream.codec_context.width}x{stream.codec_context.height}."
        )
    return stream


def _duration(frame: av.VideoFrame, index: int, stream: av.stream.Stream) -> int:
    # FFmpeg's VP9 parser replaces the durations in an MP4 with a guess; only the last one counts.
    is_last = index + 1 == stream.frames
    if is_last and stream.name == "vp9" and "mp4" in stream.container.format.name:
        return (stream.start_time or 0) + (stream.duration or 0) - (frame.pts or 0)
    return frame.duration


def _stated_rate(stream: av.VideoStream) -> Fraction | None:
    # For a bare bitstream, the average rate is a default and the guess comes from its headers.
    rate = stream.guessed_rate or stream.average_rate
    return ratio_of(rate) if rate else None


def _full_decoder(stream: av.stream.Stream, *, threads: bool = True) -> av.VideoCodecContext:
    """A decoder that keeps any alpha channel."""
    assert isinstance(stream, av.VideoStream)
    decoder = stream.codec_context
    has_alpha = any(key.lower() == "alpha_mode" for key in stream.metadata)
    if has_alpha and _ALPHA_DECODERS.get(decoder.name) in av.codecs_available:
        with_alpha = av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
        assert isinstance(with_alpha, av.VideoCodecContext)
        with_alpha.colorspace, with_alpha.color_range = decoder.colorspace, decoder.color_range
        return with_alpha
    decoder.thread_type = "AUTO" if threads else "NONE"
    return decoder
