"""One stream of sound, on the clock of the picture that it goes with."""

import dataclasses
from collections.abc import Callable, Generator
from typing import NamedTuple


class Packet(NamedTuple):
    """Coded sound. The numbers count samples, from the moment of the first frame."""

    data: bytes
    time: int
    """Of the first sample that it decodes to, whether or not that one is heard."""
    duration: int
    padding: int = 0
    """Samples that it decodes to after its duration, and that are not heard."""

    @property
    def end(self) -> int:
        return self.time + self.duration


Packets = Generator[Packet, None, None]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Track:
    """One stream's packets, and what a decoder must know of them.

    Attributes:
        entry: The codec, its settings and the language, as the body of a Matroska TrackEntry.
        rate: Samples per second.
        start: The time from which it is heard. What comes before only readies the decoder.
        packets: Reads them afresh, one at a time and by rising time.
    """

    entry: bytes
    rate: int
    start: int
    packets: Callable[[], Packets]


Sound = tuple[Track, ...]
