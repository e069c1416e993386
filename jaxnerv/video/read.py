"""Opening a video of any kind."""

import os
import re
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.paths import IMAGE_SUFFIXES
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.arrays import ArrayReader, NpyReader
from jaxnerv.video.readers.reader import Reader, explained_read_failures
from jaxnerv.video.source import Resize, VideoSource
from jaxnerv.video.video import Video

Source = str | os.PathLike[str] | np.ndarray | Video


def open_video(
    source: Source,
    *,
    frames: slice | None = None,
    size: Resize | None = None,
    raw: RawFormat | None = None,
    fps: float | Fraction | None = None,
) -> VideoSource:
    """Opens a video for streaming, having decoded no more than its start.

    Args:
        source: A local file, a folder of frames, an array with time first, or a Video.
        frames: The frames to keep, by index.
        size: Resize to this (width, height), or to this longer side, in square pixels.
        raw: The layout of a headerless file, where its name does not give it.
        fps: A constant rate to use in place of the source's own timing.

    Raises:
        InputError: If the source is missing or is not a video.
    """
    reader: Reader
    if isinstance(source, Video):
        reader = ArrayReader(source.frames, timing=source.timing, pixel_aspect=source.pixel_aspect)
    elif isinstance(source, str | os.PathLike):
        with explained_read_failures(os.fspath(source)):
            reader = _open_path(os.fspath(source), raw, is_resized=size is not None)
    else:
        reader = ArrayReader(np.asarray(source))
    return VideoSource(reader, frames=frames, size=size, fps=fps)


def read_video(
    source: Source,
    *,
    frames: slice | None = None,
    size: Resize | None = None,
    raw: RawFormat | None = None,
    fps: float | Fraction | None = None,
) -> Video:
    """Reads a video into memory. The arguments are those of `open_video`."""
    opened = open_video(source, frames=frames, size=size, raw=raw, fps=fps)
    # Grows in place, where stacking a list of frames would need twice the memory.
    pixels = bytearray()
    limit = _memory_limit()
    for frame in opened:
        if len(pixels) + frame.nbytes > limit:
            raise InputError(
                f"{opened.name} does not fit in memory. "
                "Read fewer frames or a smaller size, or stream it with open_video."
            )
        pixels += frame.data
    stacked = np.frombuffer(pixels, np.uint8).reshape(-1, opened.height, opened.width, 3)
    return Video(stacked, opened.timing(), opened.pixel_aspect)


def _open_path(name: str, raw: RawFormat | None, *, is_resized: bool) -> Reader:
    # Each reader is imported on use: PyAV and Pillow are slow to load, and pydicom is optional.
    path, notices = Path(name), Notices(name)
    if not (name and path.exists()):
        if re.match(r"[a-z][a-z0-9+]*://", name, re.IGNORECASE):
            raise InputError(f"{name} is a URL, and only local files are read. Download it first.")
        raise InputError(f"{name or repr(name)} does not exist. Check the path.")
    if path.is_dir():
        from jaxnerv.video.readers.images import FolderReader

        return FolderReader(path, notices, any_size=is_resized)
    if not path.is_file():
        raise InputError(f"{name} is a device or a pipe. Save the video to a file first.")
    with path.open("rb") as file:
        head = file.read(132)
    if not head:
        raise InputError(f"{name} is empty. Copy or download it again.")
    if raw is not None or path.suffix.lower() == ".yuv":
        from jaxnerv.video.readers.raw import RawReader

        return RawReader(path, notices, raw or RawFormat())
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return NpyReader(path, notices)
    if head[128:] == b"DICM":
        from jaxnerv.video.readers.dicom import DicomReader

        return DicomReader(path, notices)
    if path.suffix.lower() in IMAGE_SUFFIXES:
        from jaxnerv.video.readers.images import ImageFileReader

        return ImageFileReader(path, notices)
    from jaxnerv.video.readers.container import ContainerReader

    return ContainerReader(path, notices)


def physical_memory() -> float:
    """The machine's memory in bytes; infinite where the system does not say."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _memory_limit() -> float:
    """Most of the machine's memory, beyond which the process would be killed without a word."""
    return 0.75 * physical_memory()
