"""AAC as transport streams carry it, with its settings in front of every packet."""

import contextlib

from jaxnerv.video.sound.entries import codec_of, settings_of
from jaxnerv.video.sound.track import Track


def changes_settings(track: Track) -> bool:
    """Whether a packet has other settings than the track, which are all that a movie keeps."""
    if not codec_of(track.entry).startswith("A_AAC"):
        return False
    stated = int.from_bytes(settings_of(track.entry)[:2])
    rate_and_channels = stated >> 7 & 15, stated >> 3 & 15
    with contextlib.closing(track.packets()) as packets:
        for packet in packets:
            front = int.from_bytes(packet.data[:4])
            if front >> 20 != 0xFFF:  # no header, so none on the others either
                return False
            if (front >> 10 & 15, front >> 6 & 7) != rate_and_channels:
                return True
    return False
