"""Cutting sound to a span of time without decoding it."""

import collections
import contextlib
import dataclasses
import functools
from fractions import Fraction

from jaxnerv.video.sound.entries import codec_of
from jaxnerv.video.sound.track import Packet, Packets, Sound, Track
from jaxnerv.video.timing import Timing

# The (packets, seconds, bytes) that a decoder needs before the first packet that is heard.
_PRE_ROLLS = {
    "A_PCM": (0, 0.0, 0),
    "A_FLAC": (0, 0.0, 0),
    "A_ALAC": (0, 0.0, 0),
    "A_OPUS": (1, 0.08, 0),
    "A_MPEG/L3": (3, 0.0, 1024),  # a frame's bits may begin 511 bytes of payload earlier
    "A_TRUEHD": (128, 0.0, 0),  # its settings come that seldom
}
_OVERLAPPING_WINDOWS = (2, 0.0, 0)
_MOST_HELD = 256


def for_frames(sound: Sound, whole: Timing, wanted: range) -> Sound:
    """The sound of some frames. It is cut only on a side where frames are left out."""
    start = int(whole.ticks[wanted.start]) * whole.time_base if wanted.start else None
    stop = int(whole.ticks[wanted.stop]) * whole.time_base if wanted.stop < len(whole) else None
    return tuple(x for track in sound if (x := _cut(track, start, stop)) is not None)


def first_packet(track: Track) -> Packet | None:
    with contextlib.closing(track.packets()) as packets:
        return next(packets, None)


def _cut(track: Track, start: Fraction | None, stop: Fraction | None) -> Track | None:
    """The part from `start` to `stop` seconds, with `start` as its 0; None if that is empty."""
    origin = round((start or 0) * track.rate)
    heard = track.start if start is None else max(track.start, origin)
    end = None if stop is None else round(stop * track.rate)
    packets = functools.partial(_between, track, heard, end, origin)
    part = dataclasses.replace(track, start=heard - origin, packets=packets)
    is_empty = (end is not None and end <= heard) or first_packet(part) is None
    return None if is_empty else part


def _between(track: Track, start: int, stop: int | None, origin: int) -> Packets:
    codec = codec_of(track.entry)
    count, seconds, size = next(
        (x for name, x in _PRE_ROLLS.items() if codec.startswith(name)), _OVERLAPPING_WINDOWS
    )

    def is_enough(packets: list[Packet]) -> bool:
        return (
            len(packets) >= count
            and sum(x.duration for x in packets) >= seconds * track.rate
            and sum(len(x.data) for x in packets) >= size
        )

    held: collections.deque[Packet] = collections.deque(maxlen=_MOST_HELD)
    with contextlib.closing(track.packets()) as packets:
        for packet in packets:
            if stop is not None and packet.time >= stop:
                return
            if packet.end <= start and packet.time < start:
                held.append(packet)
                continue
            while held and is_enough(list(held)[1:]):
                held.popleft()
            yield from (x._replace(time=x.time - origin) for x in held)
            held.clear()
            over = 0 if stop is None else max(packet.end - stop, 0)
            yield Packet(
                packet.data, packet.time - origin, packet.duration - over, packet.padding + over
            )
