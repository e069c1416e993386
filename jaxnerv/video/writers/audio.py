"""Sound into a movie, beside its picture: copied, or encoded again if the format refuses it."""

import contextlib
import heapq
import io
import itertools
import math
import struct
from collections.abc import Generator, Iterator
from fractions import Fraction

import av
from av.container import OutputContainer
from av.packet import PacketSideData, packet_sidedata_type_from_literal

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.sound import adts
from jaxnerv.video.sound.cutting import first_packet
from jaxnerv.video.sound.entries import described_stream
from jaxnerv.video.sound.track import Packet, Sound, Track

_LONGEST_HIDDEN_LEAD = Fraction(1, 20)  # an encoder's priming, where no container marked it
_LONGEST_DELAY = 60
_MOST_JITTER = Fraction(1, 200)
_BITS_PER_CHANNEL = 96_000
_ENCODED_RATE = 48000
# Or a few bytes at an absurd rate would be resampled into gigabytes.
_LEAST_RATE, _LONGEST_FRAME = 1000, 60
_LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")


def lead_of(sound: Sound, time_base: Fraction) -> int:
    """The ticks for which the picture waits, because the sound begins before it."""
    lead = max((Fraction(-track.start, track.rate) for track in sound), default=Fraction(0))
    return math.ceil(lead / time_base) if lead > _LONGEST_HIDDEN_LEAD else 0


class SoundWriter:
    """Adds a stream for each track, and muxes their packets as the picture advances."""

    def __init__(
        self, container: OutputContainer, sound: Sound, *, lead: Fraction, notices: Notices
    ) -> None:
        self._container, self._notices = container, notices
        with _refusals(notices), contextlib.ExitStack() as self._open:
            streams = [self._add(track, round(lead * track.rate)) for track in sound]
            self._packets = heapq.merge(*streams, key=_seconds)
            self._open = self._open.pop_all()
        self._next: av.Packet | None = None

    def mux_until(self, seconds: Fraction | float) -> None:
        with _refusals(self._notices):
            while (packet := self._next or next(self._packets, None)) is not None:
                self._next = packet
                if _seconds(packet) > seconds:
                    return
                self._next = None
                self._container.mux(packet)

    def close(self) -> None:
        self._open.close()

    def _add(self, track: Track, shift: int) -> Iterator[av.Packet]:
        first = first_packet(track)
        assert first is not None
        heard = max(track.start, -shift)
        delay = min(Fraction(max(heard - first.time, 0), track.rate), Fraction(_LONGEST_DELAY))
        template = self._open.enter_context(described_stream(track.entry, delay=delay))
        muxer, is_mixed = self._container.format.name, adts.changes_settings(track)
        if not is_mixed and _holds(muxer, template, track, first):
            stream = _add_copy(self._container, template)
            stream.time_base = Fraction(1, track.rate)
            packets = _copied(track, stream, shift)
        else:
            stream = _add_encoder(self._container, template)
            source = self._open.enter_context(described_stream(track.entry, delay=Fraction(0)))
            packets = _encoded(track, source.codec_context, stream, heard, shift, self._notices)
            old, new = (x.codec_context.codec.canonical_name for x in (template, stream))
            kind = f"{old} audio" + " whose rate or channels change" * is_mixed
            fits_mkv = not is_mixed and _holds("matroska", template, track, first)
            self._notices.warn(
                f"this format cannot hold {kind}, so that is encoded again as {new}."
                + " Write .mkv to copy it." * fits_mkv
            )
        stream.disposition = template.disposition
        stream.metadata.update(template.metadata)
        self._open.callback(packets.close)
        return packets


@contextlib.contextmanager
def _refusals(notices: Notices) -> Iterator[None]:
    try:
        yield
    except (ValueError, OverflowError, av.FFmpegError) as error:
        if isinstance(error, InputError | OSError):
            raise
        raise InputError(
            f"Cannot write the sound into {notices.name}: its codec or its times are not valid "
            "there. Try another format, or leave it out with --no-audio."
        ) from error


def _seconds(packet: av.Packet) -> Fraction:
    return (packet.pts or 0) * packet.time_base


def _holds(muxer: str, template: av.AudioStream, track: Track, first: Packet) -> bool:
    """By trying it, since muxers list codecs that they then refuse."""
    if muxer == "mp4" and template.codec_context.name == "vorbis":
        return False  # FFmpeg would write it, in a way that few players read
    try:
        with av.open(io.BytesIO(), "w", muxer) as container:
            stream = _add_copy(container, template)
            packet = _to_av(first._replace(time=0), track.rate)
            packet.stream = stream
            container.mux(packet)
    except (ValueError, av.FFmpegError):
        return False
    return True


def _add_copy(container: OutputContainer, template: av.AudioStream) -> av.AudioStream:
    stream = container.add_stream_from_template(template)
    codec = stream.codec_context
    # Matroska only counts the channels of PCM, and MP4 must name them.
    if codec.name.startswith("pcm_") and 0 < codec.channels <= len(_LAYOUTS):
        codec.layout = _LAYOUTS[codec.channels - 1]
    return stream


def _to_av(packet: Packet, rate: int) -> av.Packet:
    coded = av.Packet(len(packet.data))  # FFmpeg's own buffer has the margin that decoders overread
    coded.update(packet.data)
    coded.pts = coded.dts = packet.time
    coded.duration, coded.time_base, coded.is_keyframe = packet.duration, Fraction(1, rate), True
    if packet.padding:
        skips = PacketSideData(packet_sidedata_type_from_literal("skip_samples"), 10)  # type: ignore[call-arg]
        skips.update(struct.pack("<IIH", 0, packet.padding, 0))
        coded.set_sidedata(skips)
    return coded


def _copied(track: Track, stream: av.AudioStream, shift: int) -> Generator[av.Packet, None, None]:
    with contextlib.closing(track.packets()) as packets:
        for packet in packets:
            coded = _to_av(packet._replace(time=packet.time + shift), track.rate)
            coded.stream = stream
            yield coded


def _add_encoder(container: OutputContainer, template: av.AudioStream) -> av.AudioStream:
    channels = max(min(template.codec_context.channels, len(_LAYOUTS)), 1)
    codec = "libopus" if container.format.name == "webm" else "aac"
    stream = container.add_stream(codec, rate=_ENCODED_RATE)
    assert isinstance(stream, av.AudioStream)
    encoder = stream.codec_context
    encoder.layout, encoder.bit_rate = _LAYOUTS[channels - 1], _BITS_PER_CHANNEL * channels
    stream.time_base = encoder.time_base = Fraction(1, _ENCODED_RATE)
    return stream


def _encoded(
    track: Track,
    decoder: av.AudioCodecContext,
    stream: av.AudioStream,
    heard: int,
    shift: int,
    notices: Notices,
) -> Generator[av.Packet, None, None]:
    layout, scale = stream.codec_context.layout, Fraction(_ENCODED_RATE, track.rate)
    start, shift = round(heard * scale), round(shift * scale)
    frames = _decoded(track, decoder, notices)
    # A broadcast may change its channels midway, and a resampler takes one kind of frame.
    for _, alike in itertools.groupby(frames, lambda x: (x.format.name, x.layout.name, x.rate)):
        resampler = av.AudioResampler("fltp", layout, _ENCODED_RATE)
        for frame in (x for y in itertools.chain(alike, [None]) for x in resampler.resample(y)):
            time = round((frame.pts or 0) * (frame.time_base or 1) * _ENCODED_RATE)
            if (early := max(start - time, 0)) >= frame.samples:
                continue
            samples = frame.to_ndarray()[:, early:].copy()
            part = av.AudioFrame.from_ndarray(samples, "fltp", layout.name)
            part.sample_rate, part.time_base = _ENCODED_RATE, Fraction(1, _ENCODED_RATE)
            part.pts, start = time + early + shift, time + frame.samples
            yield from stream.encode(part)
    yield from stream.encode(None)


def _decoded(
    track: Track, decoder: av.AudioCodecContext, notices: Notices
) -> Iterator[av.AudioFrame]:
    """Timed by counting samples, unless the packets' times are further off than their rounding."""
    due: Fraction | None = None
    with contextlib.closing(track.packets()) as packets:
        for packet in itertools.chain(packets, [None]):
            try:
                frames = decoder.decode(packet and _to_av(packet, track.rate))
            except av.FFmpegError:
                if packet and packet.time >= track.start:
                    notices.warn("some of the sound cannot be decoded, and is left out.")
                continue
            stated = due if packet is None else Fraction(packet.time, track.rate)
            if frames and (due is None or abs((stated or 0) - due) > _MOST_JITTER):
                due = stated or Fraction(0)
            for frame in frames:
                assert due is not None
                if frame.rate < _LEAST_RATE or frame.samples > _LONGEST_FRAME * frame.rate:
                    raise ValueError("the sound is too slow to resample")
                frame.pts, frame.time_base = round(due * frame.rate), Fraction(1, frame.rate)
                due += Fraction(frame.samples, frame.rate)
                yield frame
