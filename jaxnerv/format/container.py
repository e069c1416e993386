"""The .nerv file: a preamble, a header, the segments and any sound. See docs/file-format.md."""

import contextlib
import dataclasses
import functools
import itertools
import os
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.format.header import Header, from_json, to_json
from jaxnerv.outputs import atomic_output, check_output
from jaxnerv.video.paths import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from jaxnerv.video.readers.reader import explained_read_failures, require_file
from jaxnerv.video.sound import packing
from jaxnerv.video.sound.track import Sound, Track

MAGIC = b"\x89NERV\r\n\x1a"
VERSION = 1

_PREAMBLE = struct.Struct("<8sHI")  # magic, version, bytes of deflated header
_CHECKSUM = struct.Struct("<I")
_RAW_DEFLATE = -15
_PIECE_BYTES = 1 << 20


def front_matter(header: Header) -> bytes:
    """All that precedes the first segment."""
    deflated = zlib.compress(to_json(header), 9, _RAW_DEFLATE)
    front = _PREAMBLE.pack(MAGIC, VERSION, len(deflated)) + deflated
    return front + _CHECKSUM.pack(zlib.crc32(front))


def check_destination(
    output: str | os.PathLike[str],
    inputs: Sequence[str | os.PathLike[str]],
    *,
    force: bool,
    command: str,
) -> None:
    """Refuses a path that is no place for the .nerv that `command` will write."""
    name, path = os.fspath(output), Path(output)
    if not name or name.endswith(("/", os.sep)) or os.path.isdir(name):  # noqa: PTH112
        raise InputError(f"The output {name!r} is a folder. Name a file, such as video.nerv.")
    check_output(output, force=force, inputs=inputs)
    if path.suffix.lower() in VIDEO_SUFFIXES | IMAGE_SUFFIXES:
        raise InputError(
            f"{command} writes .nerv files, not {path.suffix}. Name the output {path.stem}.nerv, "
            "and decode that to get a video."
        )


def write_file(
    path: str | os.PathLike[str], draft: Header, segment: Callable[[int], bytes], sound: Sound = ()
) -> None:
    """Writes the file atomically, holding one segment at a time.

    Args:
        draft: The header. Its segments' lengths and checksums are filled in here.
        segment: Gives the bytes of the segment with some index.
        sound: The tracks whose lengths and checksums are `draft.audio`.
    """
    indices = range(len(draft.segments))
    entries = tuple(
        entry._replace(length=len(data), checksum=zlib.crc32(data))
        for entry, data in zip(draft.segments, map(segment, indices), strict=True)
    )
    with atomic_output(path) as temporary, temporary.open("wb") as file:
        file.write(front_matter(dataclasses.replace(draft, segments=entries)))
        file.writelines(map(segment, indices))

        def written(piece: bytes) -> bytes:
            file.write(piece)
            return piece

        for track, extent in zip(sound, draft.audio, strict=True):
            if packing.extent_of(map(written, packing.pack(track))) != extent:
                raise InputError("The input changed during the encode. Run the command again.")


def is_nerv(source: object) -> bool:
    """Whether `source` is the path of a file that is named, or begins, like a .nerv."""
    if not isinstance(source, str | os.PathLike):
        return False
    with explained_read_failures(os.fspath(source)):
        path = Path(source)
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return path.suffix.lower() == ".nerv" or file.read(len(MAGIC)) == MAGIC


class NervFile:
    """An opened file. Only its header has been read, and no handle stays open."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        self._path = Path(path).absolute()
        with explained_read_failures(self.name):
            require_file(self.name)
            self.byte_size = self._path.stat().st_size
            with self._path.open("rb") as file, self.refusals():
                self.header = _read_header(file)
                lengths = [x.length for x in self.header.segments]
                lengths += [x.length for x in self.header.audio]
                self._offsets = list(itertools.accumulate(lengths, initial=file.tell()))
                if self.byte_size != self._offsets[-1]:
                    problem = "cut short" if self.byte_size < self._offsets[-1] else "too long"
                    raise ValueError(
                        f"it is {problem}, at {self.byte_size:,} of {self._offsets[-1]:,} bytes"
                    )
        frames = (segment.frames for segment in self.header.segments)
        self.first_frames = list(itertools.accumulate(frames, initial=0))
        """Where each segment starts, and then the number of frames."""

    def read_segment(self, index: int) -> bytes:
        """One segment's bytes, checked against their checksum."""
        segment = self.header.segments[index]
        with explained_read_failures(self.name), self._path.open("rb") as file:
            file.seek(self._offsets[index])
            data = file.read(segment.length)
        if zlib.crc32(data) != segment.checksum:
            first, stop = self.first_frames[index : index + 2]
            with self.refusals():
                raise ValueError(f"frames {first}:{stop} fail their checksum")
        return data

    @property
    def audio_bytes(self) -> int:
        """How much longer the file is for its sound, in the header too."""
        if not self.header.audio:
            return 0
        silent = front_matter(dataclasses.replace(self.header, audio=()))
        return sum(x.length for x in self.header.audio) + max(self._offsets[0] - len(silent), 0)

    def read_sound(self) -> Sound:
        """The tracks, each checked to its end. Their packets stay on the disk until wanted."""
        offsets = self._offsets[len(self.header.segments) :]
        return tuple(map(self._read_track, offsets, self.header.audio))

    def _read_track(self, offset: int, extent: packing.Extent) -> Track:
        opened, length = functools.partial(self._sound_at, offset), extent.length
        with opened() as file:
            sizes = (min(_PIECE_BYTES, length - at) for at in range(0, length, _PIECE_BYTES))
            if packing.extent_of(map(file.read, sizes)) != extent:
                raise ValueError("its sound fails its checksum")
        track = packing.unpack(opened, length)
        for _ in track.packets():
            pass
        return track

    @contextlib.contextmanager
    def _sound_at(self, offset: int) -> Iterator[BinaryIO]:
        with explained_read_failures(self.name), self._path.open("rb") as file:
            file.seek(offset)
            try:
                yield file
            except ValueError as error:
                raise InputError(
                    f"{self.name} is damaged: {error}. Copy or download it again, "
                    "or take the picture alone with --no-audio."
                ) from error

    @contextlib.contextmanager
    def refusals(self) -> Iterator[None]:
        """Puts the file's name to whatever is found wrong with its contents."""
        try:
            yield
        except InputError as error:
            raise InputError(f"Cannot decode {self.name}: {error}") from error
        except ValueError as error:
            raise InputError(
                f"{self.name} is damaged: {error}. Copy or download it again."
            ) from error


def _read_header(file: BinaryIO) -> Header:
    preamble = file.read(_PREAMBLE.size)
    if not MAGIC.startswith(preamble[: len(MAGIC)]):
        raise InputError("it is not a .nerv file. Give one that `jaxnerv encode` wrote.")
    if len(preamble) < _PREAMBLE.size:
        raise ValueError("it is cut short" if preamble else "it is empty")
    _, version, length = _PREAMBLE.unpack(preamble)
    if version > VERSION:
        raise InputError(
            f"its format version, {version}, is newer than this jaxnerv's ({VERSION}). "
            "Upgrade jaxnerv."
        )
    if version < 1 or length > limits.HEADER_BYTES:
        raise ValueError("its first bytes are not valid")
    deflated, checksum = file.read(length), file.read(_CHECKSUM.size)
    if len(checksum) < _CHECKSUM.size:
        raise ValueError("it is cut short, within its header")
    if checksum != _CHECKSUM.pack(zlib.crc32(preamble + deflated)):
        raise ValueError("its header fails its checksum")
    try:
        text = zlib.decompressobj(_RAW_DEFLATE).decompress(deflated, limits.HEADER_BYTES + 1)
    except zlib.error as error:
        raise ValueError("its header does not inflate") from error
    return from_json(text)
