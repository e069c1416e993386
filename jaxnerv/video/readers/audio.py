"""The packets of a container's audio streams, put on the clock of its picture."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from fractions import Fraction

import av
from av.container import InputContainer

from jaxnerv.video.notices import Notices
from jaxnerv.video.readers.ffmpeg import ratio_of
from jaxnerv.video.readers.reader import Stamp
from jaxnerv.video.sound.entries import entry_of
from jaxnerv.video.sound.track import Packet, Packets, Sound, Track
from jaxnerv.video.timing import Timing

Opener = Callable[[], contextlib.AbstractContextManager[InputContainer]]
_JOINABLE = ("mpegts", "mpeg")  # laid end to end, these restart their clocks


@dataclasses.dataclass(frozen=True, kw_only=True)
class PictureClock:
    """The stamps of the first frames, the timing made of them, and the first frame in use."""

    stamps: Sequence[Stamp]
    time_base: Fraction
    timing: Timing
    start: int

    def offsets(self, *, restarts: bool) -> list[Fraction]:
        """The seconds from the file's clock to the timing's, anew after each restart."""
        anchors: list[tuple[int, int]] = []
        last = 0
        for index, (time, _) in enumerate(self.stamps):
            if time is None:
                continue
            if not anchors or (restarts and time < last):
                anchors.append((index, time))
            elif anchors[-1][0] < self.start:  # stamps that were mended before it do not count
                anchors[-1] = index, time
            last = time
        ticks, tick = self.timing.ticks, self.timing.time_base
        return [int(ticks[x]) * tick - time * self.time_base for x, time in anchors or [(0, 0)]]


def read_sound(opened: Opener, clock: PictureClock, notices: Notices) -> Sound:
    """Each audio stream that has packets, less those that cannot be kept, which get a notice."""
    with opened() as container:
        indices = [stream.index for stream in container.streams.audio]
        restarts = container.format.name in _JOINABLE
    offsets = clock.offsets(restarts=restarts)
    tracks = (_track(opened, index, offsets, restarts, notices) for index in indices)
    return tuple(track for track in tracks if track is not None)


def _track(
    opened: Opener, index: int, offsets: list[Fraction], restarts: bool, notices: Notices
) -> Track | None:
    with opened() as container:
        stream = container.streams[index]
        assert isinstance(stream, av.AudioStream)
        coded = _coded(container, stream, notices)
        if (first := next(coded, None)) is None:
            return None
        is_known = stream.codec_context is not None and stream.codec_context.rate > 0
        if not is_known or (entry := entry_of(stream, bytes(first))) is None:
            codec = stream.codec_context.name if is_known else "of an unknown codec"
            notices.warn(
                f"its audio stream {index} is {codec}, which a .nerv cannot hold, so that is "
                "dropped. Convert it to FLAC or AAC first."
            )
            return None
        rate, tick = stream.codec_context.rate, ratio_of(stream.time_base)
        # An edit list marks the packets that it hides, and says on the first how much to skip.
        shown = next((x for x in itertools.chain([first], coded) if not x.is_discard), None)
        if shown is None:
            return None
        first_time, shown_time = (
            round((_time(x) * tick + offsets[0]) * rate) for x in (first, shown)
        )
        skipped = _skips(first)[0] or _own_delay(stream)
    packets = functools.partial(_packets, opened, index, offsets, restarts, notices)
    return Track(
        entry=entry, rate=rate, start=max(first_time + skipped, shown_time), packets=packets
    )


def _packets(
    opened: Opener, index: int, offsets: list[Fraction], restarts: bool, notices: Notices
) -> Packets:
    with opened() as container:
        stream = container.streams[index]
        assert isinstance(stream, av.AudioStream)
        rate, tick = stream.codec_context.rate, ratio_of(stream.time_base)
        offset, later = offsets[0], iter(offsets[1:])
        last: Packet | None = None
        last_stamp, duration, has_begun = None, 0, False
        for coded in _coded(container, stream, notices):
            if coded.is_discard and has_begun:
                continue  # beyond the end of an edit list
            has_begun = not coded.is_discard
            stamp = coded.dts if coded.pts is None else coded.pts
            if last and stamp is not None and restarts and stamp < (last_stamp or stamp):
                offset = next(later, Fraction(last.end, rate) - stamp * tick)
            last_stamp = last_stamp if stamp is None else stamp
            time = (
                last.end if last and stamp is None else round(((stamp or 0) * tick + offset) * rate)
            )
            if _has_new_settings(coded, stream):
                notices.warn(
                    f"its audio stream {index} changes its codec's settings at "
                    f"{max(time, 0) / rate:.1f} s. Only the first are kept, so it will play "
                    "wrongly from there. Convert it to FLAC or AAC first."
                )
            if last:
                time = max(time, last.time + 1)
                duration = last.duration or time - last.time
                yield last._replace(duration=duration)
            stated, padding = round(max(coded.duration or 0, 0) * tick * rate), _skips(coded)[1]
            last = Packet(bytes(coded), time, stated, padding)
        if last:
            whole = last.duration or duration
            # Some containers count the padding in the last duration, and others do not.
            is_counted = abs(whole - duration) < abs(whole + last.padding - duration)
            yield last._replace(duration=max(whole - last.padding * is_counted, 0))


def _coded(
    container: InputContainer, stream: av.AudioStream, notices: Notices
) -> Generator[av.Packet, None, None]:
    packets: Iterator[av.Packet] = container.demux(stream)
    try:
        yield from (packet for packet in packets if packet.size)
    except av.error.InvalidDataError:
        notices.warn("its audio is damaged, and is kept only as far as the damage.")


def _has_new_settings(packet: av.Packet, stream: av.AudioStream) -> bool:
    """As in a live stream's recording, or a joined MP4. A track describes its codec only once."""
    if not packet.has_sidedata("new_extradata"):
        return False
    return bytes(packet.get_sidedata("new_extradata")) != stream.codec_context.extradata


def _time(packet: av.Packet) -> int:
    return (packet.dts or 0) if packet.pts is None else packet.pts


def _skips(packet: av.Packet) -> tuple[int, int]:
    """The samples not to play from this packet's start on, and at its end."""
    data = (
        bytes(packet.get_sidedata("skip_samples")) if packet.has_sidedata("skip_samples") else b""
    )
    return int.from_bytes(data[:4], "little"), int.from_bytes(data[4:8], "little")


def _own_delay(stream: av.AudioStream) -> int:
    """What Opus skips by its own header, where the container says nothing."""
    is_opus = stream.codec_context.codec.canonical_name == "opus"
    return int.from_bytes((stream.codec_context.extradata or b"")[10:12], "little") * is_opus
