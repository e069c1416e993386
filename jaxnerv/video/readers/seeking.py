"""Where a container's frames and key frames lie, from its packets alone."""

import contextlib
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer

# Their times are those of showing, and their seeks are exact. AVI's are too, without B-frames.
_EXACT_FORMATS = {"mp4", "matroska", "nut", "yuv4mpegpipe"}


class FrameIndex(NamedTuple):
    frames: int
    times: np.ndarray | None
    """Of the frames in playing order, in the stream's ticks. None if seeks cannot be trusted."""
    key_times: np.ndarray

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
    with contextlib.suppress(av.FFmpegError):
        for packet in container.demux(stream):
            if packet.size and packet.is_keyframe:
                keys.append(packet.pts)
            if packet.size and not packet.is_discard:
                times.append(packet.pts)
    formats = set(container.format.name.split(","))
    is_exact = formats & _EXACT_FORMATS or (
        "avi" in formats and not stream.codec_context.has_b_frames
    )
    is_whole = keys and None not in times + keys and len(set(times)) == len(times)
    if is_exact and is_whole and min(keys) <= min(times):
        return FrameIndex(len(times), np.sort(times), np.sort(keys))
    return FrameIndex(max(len(times), 1), None, np.zeros(0, int))
