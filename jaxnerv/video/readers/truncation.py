"""Telling a file that was cut short, which FFmpeg mostly plays to the cut without complaint."""

import os
from pathlib import Path
from typing import BinaryIO

import av

from jaxnerv.video import matroska
from jaxnerv.video.readers.ffmpeg import open_local

_TRANSPORT_PACKET = 188


def is_cut_short(path: Path) -> bool:
    """Whether the file ends before its own structure says that it should."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(3 * _TRANSPORT_PACKET)
        if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide"):
            return _mp4_is_cut_short(file, size)
        if head.startswith(matroska.MAGIC):
            return matroska.is_cut_short(file, size)
        if head.startswith(b"RIFF"):
            return _avi_is_cut_short(file, size)
        if head.startswith(b"GIF8"):
            return _gif_is_cut_short(file, size)
        if head.startswith(b"YUV4MPEG2"):
            return _y4m_is_cut_short(path, size)
        if head[::_TRANSPORT_PACKET] == b"GGG":
            return size % _TRANSPORT_PACKET != 0
    return False


def _mp4_is_cut_short(file: BinaryIO, size: int) -> bool:
    position, is_fragmented = 0, False
    while position + 8 <= size:
        file.seek(position)
        header = file.read(16)
        length = int.from_bytes(header[:4])
        if length == 1:
            length = int.from_bytes(header[8:])
        if length < 8:  # Zero means "to the end of the file", which would hide later fragments.
            return is_fragmented and header[4:8] != b"mdat"
        is_fragmented = is_fragmented or header[4:8] == b"moof"
        position += length
        if position > size:
            # Phones append data of their own, which does not parse as a box.
            return header[4:8] in (b"mdat", b"moov", b"moof")
    return False


def _avi_is_cut_short(file: BinaryIO, size: int) -> bool:
    position = 0
    while True:
        file.seek(position)
        header = file.read(8)
        length = int.from_bytes(header[4:], "little")
        if not header.startswith(b"RIFF") or length == 0xFFFFFFFF:  # Written to a pipe.
            return False
        # Some writers count the header in the length.
        if position + length > size:
            return True
        position += 8 + length + length % 2


def _gif_is_cut_short(file: BinaryIO, size: int) -> bool:
    def skip_palette(flags: bytes) -> None:
        if flags and flags[0] & 0x80:
            file.seek(6 << (flags[0] & 7), os.SEEK_CUR)

    file.seek(10)
    skip_palette(file.read(3))
    while (kind := file.read(1)) in (b"!", b","):
        if kind == b",":
            skip_palette(file.read(9)[8:])
        file.read(1)
        while (length := file.read(1)) != b"\0":
            if not length:
                return True
            file.seek(length[0], os.SEEK_CUR)
    # Decoders stop at any other byte, as they do at the trailer, which some writers leave out.
    return file.tell() > size or (kind != b";" and file.tell() < size)


def _y4m_is_cut_short(path: Path, size: int) -> bool:
    end = 0
    try:
        with open_local(path) as container:
            for packet in container.demux():
                if packet.pos is not None:
                    end = packet.pos + packet.size
    except av.FFmpegError:
        return False  # Damage, which decoding reports.
    return size - end > len(b"FRAME\n")
