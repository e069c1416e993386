"""Transport streams that were laid end to end, as the segments of a download are."""

import collections
from collections.abc import Iterator

import av

from jaxnerv.video.notices import Notices

_PARSER_LAG = 2  # packets from the one that FFmpeg marks to the first of the next segment


def across_joins(packets: Iterator[av.Packet], notices: Notices) -> Iterator[av.Packet]:
    """Clears the mark of damage that a restarted packet counter leaves just before a key frame.

    If that frame's data is harmed after all, its decoder still says so.
    """
    held: collections.deque[av.Packet] = collections.deque()
    for packet in packets:
        if packet.is_keyframe and any(x.is_corrupt for x in held):
            notices.warn("it seems to be joined from segments, which are read in the file's order.")
            for earlier in held:
                earlier.is_corrupt = False
        held.append(packet)
        if len(held) > _PARSER_LAG:
            yield held.popleft()
    yield from held
