"""A track as one run of bytes, which is how a .nerv holds it. See docs/file-format.md."""

import contextlib
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from jaxnerv.video.sound.entries import codec_of
from jaxnerv.video.sound.track import Packet, Packets, Track
from jaxnerv.video.varints import read_varint, varint

MOST_TRACKS = 1 << 6
MOST_ENTRY_BYTES = 1 << 17
MOST_PACKET_BYTES = 1 << 24
MOST_RATE = 1 << 22
MOST_DURATION = 1 << 28
MOST_TIME = 1 << 44

_HAS_GAP, _HAS_DURATION, _HAS_PADDING, _FLAG_BITS = 1, 2, 4, 3
_LONGEST_NUMBER = 7
# More than the feature's name and the key, and than each track's row, add to a header.
_KEY_BYTES, _ROW_BYTES = 32, 24


class Extent(NamedTuple):
    """The length and the CRC-32 of a packed track."""

    length: int
    checksum: int


def pack(track: Track) -> Iterator[bytes]:
    """The bytes, a packet at a time. A track that is beyond the limits raises ValueError."""
    _check_track(track)
    yield varint(track.rate) + _signed(track.start) + varint(len(track.entry)) + track.entry
    last = Packet(b"", 0, 0)
    with contextlib.closing(track.packets()) as packets:
        for packet in packets:
            _check_packet(packet, last)
            fields = {
                _HAS_GAP: _signed(packet.time - last.end) * (packet.time != last.end),
                _HAS_DURATION: varint(packet.duration) * (packet.duration != last.duration),
                _HAS_PADDING: varint(packet.padding) * (packet.padding != 0),
            }
            flags = sum(flag for flag, field in fields.items() if field)
            yield varint(len(packet.data) << _FLAG_BITS | flags) + b"".join(fields.values())
            yield packet.data
            last = packet


def extent_of(pieces: Iterator[bytes]) -> Extent:
    length = checksum = 0
    for piece in pieces:
        length, checksum = length + len(piece), zlib.crc32(piece, checksum)
    return Extent(length, checksum)


def stored_bytes(extents: tuple[Extent, ...]) -> int:
    """The most by which these tracks lengthen a .nerv, its header included."""
    return sum(x.length + _ROW_BYTES for x in extents) + _KEY_BYTES * bool(extents)


def unpack(opened: Callable[[], contextlib.AbstractContextManager[BinaryIO]], length: int) -> Track:
    """The track in the next `length` bytes of what `opened` gives. Damage raises ValueError."""

    def packets() -> Packets:
        with opened() as file:
            fields, last = _Fields(file, length), Packet(b"", 0, 0)
            read_front(fields)
            while fields.left:
                size, flags = divmod(fields.number(), 1 << _FLAG_BITS)
                time = last.end + (fields.signed() if flags & _HAS_GAP else 0)
                duration = fields.number() if flags & _HAS_DURATION else last.duration
                padding = fields.number() if flags & _HAS_PADDING else 0
                packet = Packet(fields.take(size, MOST_PACKET_BYTES), time, duration, padding)
                _check_packet(packet, last)
                yield (last := packet)

    def read_front(fields: _Fields) -> Track:
        rate, start = fields.number(), fields.signed()
        entry = fields.take(fields.number(), MOST_ENTRY_BYTES)
        return Track(entry=entry, rate=rate, start=start, packets=packets)

    with opened() as file:
        track = read_front(_Fields(file, length))
        _check_track(track)
    return track


def _check_track(track: Track) -> None:
    is_within = 0 < track.rate <= MOST_RATE and abs(track.start) <= MOST_TIME
    if not (is_within and len(track.entry) <= MOST_ENTRY_BYTES and codec_of(track.entry)):
        raise ValueError("its sound's description is not valid")


def _check_packet(packet: Packet, last: Packet) -> None:
    if not 0 < len(packet.data) <= MOST_PACKET_BYTES:
        raise ValueError("a packet of its sound is empty or too long")
    is_within = max(packet.duration, packet.padding) <= MOST_DURATION
    if not is_within or abs(packet.time) > MOST_TIME or (last.data and packet.time <= last.time):
        raise ValueError("its sound's times are not valid")


def _signed(value: int) -> bytes:
    return varint(2 * value if value >= 0 else -2 * value - 1)


class _Fields:
    """Reads no further than a track's end."""

    def __init__(self, file: BinaryIO, length: int) -> None:
        self._file, self.left = file, length

    def take(self, count: int, most: int) -> bytes:
        if count > min(self.left, most) or len(data := self._file.read(count)) < count:
            raise ValueError("a part of its sound is too long")
        self.left -= count
        return data

    def number(self) -> int:
        return read_varint(lambda: self.take(1, 1), _LONGEST_NUMBER)

    def signed(self) -> int:
        half, is_negative = divmod(self.number(), 2)
        return -half - 1 if is_negative else half
