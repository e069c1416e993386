"""Where a container's frames and key frames lie, from its packets alone."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer

# Their times are those of showing, and their seeks are exact. AVI's are too, without B-frames.
_EXACT_FORMATS = {"mp4", "matroska", "nut", "yuv4mpegpipe"}


class KeyFrame(NamedTuple):
    """Where decoding can begin afresh."""

    packet: int
    """Among those that are not empty."""
    frame: int


class FrameIndex(NamedTuple):
    frames: int
    times: np.ndarray | None
    """Of the frames in playing order, in the stream's ticks. None if seeks cannot be trusted."""
    key_times: np.ndarray
    keys: list[KeyFrame]

    def key_before(self, index: int) -> int | None:
        """The time of the key frame from which a frame is decoded. None stands for the start."""
        if self.times is None:
            return None
        at = np.searchsorted(self.key_times, self.times[index], "right") - 1
        return int(self.key_times[at]) if at > 0 else None


def index_frames(container: InputContainer, stream: av.VideoStream) -> FrameIndex:
    """Reads through the packets, and decodes none. Damage ends the index early."""
    times: list[Any] = []
    keys: list[Any] = []
    places: list[KeyFrame] = []
    unseen = 0  # packets before the first key frame, which give no picture
    with contextlib.suppress(av.FFmpegError):
        for at, packet in enumerate(x for x in container.demux(stream) if x.size):
            if packet.is_keyframe or (at == 0 and begins_at_key(stream)):
                unseen = unseen if keys else len(times)
                keys.append(packet.pts)
                places.append(KeyFrame(at, len(times) - unseen))
            elif len(keys) > 1 and not packet.is_discard and _leads(packet, keys[-1]):
                places[-1] = places[-1]._replace(frame=places[-1].frame + 1)
            if not packet.is_discard:
                times.append(packet.pts)
    formats = set(container.format.name.split(","))
    is_exact = formats & _EXACT_FORMATS or (
        "avi" in formats and not stream.codec_context.has_b_frames
    )
    is_whole = keys and None not in times + keys and len(set(times)) == len(times)
    if is_exact and is_whole and min(keys) <= min(times):
        return FrameIndex(len(times), np.sort(times), np.sort(keys), places)
    return FrameIndex(max(len(times), 1), None, np.zeros(0, int), places)


def begins_at_key(stream: av.stream.Stream) -> bool:
    """By an MP4's own table. A packet's mark comes from its data, which may be the damaged part."""
    entries = stream.index_entries
    return "mp4" in stream.container.format.name and len(entries) > 0 and entries[0].is_keyframe


def from_key(packets: Iterator[av.Packet], key: KeyFrame) -> Iterator[av.Packet]:
    """The packets from a key frame on, less those that are shown before it."""
    first = next(itertools.islice((x for x in packets if x.size), key.packet, None), None)
    if first is not None:
        yield first
        yield from itertools.dropwhile(lambda packet: _leads(packet, first.pts), packets)


def _leads(packet: av.Packet, key_time: int | None) -> bool:
    return packet.pts is not None and key_time is not None and packet.pts < key_time
