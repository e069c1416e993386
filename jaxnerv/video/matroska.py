"""The little of Matroska's structure that PyAV gives no access to."""

import io
import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

MAGIC = b"\x1a\x45\xdf\xa3"
# As a track's title, this reserves the bytes that `set_display_aspect` needs.
PLACEHOLDER_TITLE = "-" * 48

_SEGMENT, _TRACKS, _TRACK, _TITLE, _VIDEO = 0x18538067, 0x1654AE6B, 0xAE, 0x536E, 0xE0
_CLUSTER, _INFO, _DOCUMENT_TYPE = 0x1F43B675, 0x1549A966, 0x4282
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT, _VOID = 0x54B0, 0x54BA, 0x54B2, 0xEC


class StructureError(Exception):
    """The elements of a file do not fit together."""


class _Element(NamedTuple):
    id: int
    start: int
    body: int
    end: int | None  # None while a recording is live.


def is_cut_short(file: BinaryIO, size: int) -> bool:
    """Whether an element claims to end beyond the end of the file."""
    try:
        for element in _elements(file, 0, size):
            if element.end is not None and element.end > size:
                return True
            if element.id == _SEGMENT and element.end is not None:
                return False
    except EOFError:
        return True
    except StructureError:
        pass
    return False


def verified_offsets(path: Path) -> Iterator[int]:
    """Walks the blocks, yielding how far the structure is sound; raises StructureError if not.

    FFmpeg skips to the next cluster at a break, and the frames between vanish without an error.
    """
    with path.open("rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            return
        size = path.stat().st_size
        try:
            segment = next(item for item in _elements(file, 0, size) if item.id == _SEGMENT)
            yield from _verified_offsets(file, segment.body, segment.end or size)
        except (EOFError, StopIteration) as error:
            raise StructureError from error


def _verified_offsets(file: BinaryIO, start: int, end: int) -> Iterator[int]:
    for element in _elements(file, start, end):
        if element.id.bit_length() > 32 or (element.end or 0) > end:
            raise StructureError
        if element.id == _CLUSTER and element.end is not None:
            yield from _verified_offsets(file, element.body, element.end)
        else:
            yield element.end or element.body


def set_display_aspect(path: Path, *, size: tuple[int, int], pixel_aspect: Fraction) -> None:
    """Trades the first track's placeholder title for a display size, moving no other byte.

    VP9 has no pixel aspect of its own, and PyAV cannot set the container's.
    """
    shape = pixel_aspect * Fraction(*size)
    scale = math.ceil(max(size[0] / shape.numerator, size[1] / shape.denominator))
    with path.open("rb+") as file:
        start, end = 0, path.stat().st_size
        for wanted in (_SEGMENT, _TRACKS, _TRACK):
            found = next(item for item in _elements(file, start, end) if item.id == wanted)
            start, end = found.body, found.end or end
        video = next(item for item in _elements(file, start, end) if item.id == _VIDEO)
        display = {_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT}
        settings = _copy_except(file, video.body, video.end or end, display)
        settings += _encode(_DISPLAY_WIDTH, (shape.numerator * scale).to_bytes(8))
        settings += _encode(_DISPLAY_HEIGHT, (shape.denominator * scale).to_bytes(8))
        track = _copy_except(file, start, end, {_TITLE, _VIDEO}) + _encode(_VIDEO, settings)
        spare = end - start - len(track) - len(_encode(_VOID, b""))
        file.seek(start)
        file.write(track + _encode(_VOID, bytes(spare)))


def first_track(data: bytes) -> bytes:
    """The body of a file's first TrackEntry."""
    file, start, end = io.BytesIO(data), 0, len(data)
    for wanted in (_SEGMENT, _TRACKS, _TRACK):
        found = next(item for item in _elements(file, start, end) if item.id == wanted)
        start, end = found.body, found.end or end
    return data[start:end]


def file_of_track(entry: bytes) -> bytes:
    """A file that describes one track, and has no blocks."""
    segment = joined({_INFO: b"", _TRACKS: joined({_TRACK: entry}), _CLUSTER: b""})
    return joined({int.from_bytes(MAGIC): joined({_DOCUMENT_TYPE: b"matroska"}), _SEGMENT: segment})


def children(body: bytes) -> dict[int, bytes]:
    """The bodies of the elements in a body, by their identifiers."""
    found = {}
    try:
        for element in _elements(io.BytesIO(body), 0, len(body)):
            if element.end is None or element.end > len(body):
                raise StructureError
            found[element.id] = body[element.body : element.end]
    except EOFError as error:
        raise StructureError from error
    return found


def joined(bodies: dict[int, bytes]) -> bytes:
    """The inverse of `children`."""
    return b"".join(
        _encode(identifier, body, size_bytes=((len(body) + 1).bit_length() + 6) // 7)
        for identifier, body in bodies.items()
    )


def _elements(file: BinaryIO, position: int, end: int) -> Iterator[_Element]:
    """The elements in a span; those of unknown size are entered, the others stepped over."""
    while position < end:
        file.seek(position)
        identifier, _ = _read_number(file)
        marked_size, length = _read_number(file)
        marker = 1 << 7 * length
        size, body = marked_size - marker, file.tell()
        element = _Element(identifier, position, body, None if size == marker - 1 else body + size)
        yield element
        position = element.end or body


def _read_number(file: BinaryIO) -> tuple[int, int]:
    """A variable-length number, with its length marker still set, and its length in bytes."""
    first = file.read(1)
    if not first:
        raise EOFError
    if first == b"\0":
        raise StructureError
    length = 9 - first[0].bit_length()
    rest = file.read(length - 1)
    if len(rest) < length - 1:
        raise EOFError
    return int.from_bytes(first + rest), length


def _copy_except(file: BinaryIO, start: int, end: int, left_out: set[int]) -> bytes:
    kept = io.BytesIO()
    for element in _elements(file, start, end):
        if element.id not in left_out:
            file.seek(element.start)
            kept.write(file.read((element.end or end) - element.start))
    return kept.getvalue()


def _encode(identifier: int, body: bytes, *, size_bytes: int = 2) -> bytes:
    size = (1 << 7 * size_bytes | len(body)).to_bytes(size_bytes)
    return identifier.to_bytes((identifier.bit_length() + 7) // 8) + size + body
