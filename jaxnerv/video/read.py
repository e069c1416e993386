"""Opening a video of any kind."""

import os
from fractions import Fraction

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.arrays import ArrayReader
from jaxnerv.video.readers.kinds import open_path
from jaxnerv.video.readers.reader import Reader, explained_read_failures
from jaxnerv.video.source import Resize, VideoSource
from jaxnerv.video.video import Video

Source = str | os.PathLike[str] | np.ndarray | Video


def open_video(
    source: Source,
    *,
    frames: slice | None = None,
    crop: tuple[int, int] | None = None,
    size: Resize | None = None,
    raw: RawFormat | None = None,
    fps: float | Fraction | None = None,
) -> VideoSource:
    """Opens a video for streaming, having decoded no more than its start.

    Args:
        source: A local file, a folder of frames, an array with time first, or a Video.
        frames: The frames to keep, by index.
        crop: Keep this (width, height) of each frame's middle, before any resizing.
        size: Resize to this (width, height), or to this longer side, in square pixels.
        raw: What the source does not say about itself, such as the layout of a headerless file.
        fps: A constant rate to use in place of the source's own timing.

    Raises:
        InputError: If the source is missing or is not a video.

    Examples:
        >>> source = jaxnerv.video.open_video(jaxnerv.sample_clip(), size=160)
        >>> next(iter(source)).shape
        (120, 160, 3)
    """
    reader: Reader
    given = raw or RawFormat()
    if isinstance(source, Video):
        timing, aspect = source.timing, source.pixel_aspect
        reader = ArrayReader(source.frames, given, timing=timing, pixel_aspect=aspect)
    elif isinstance(source, str | os.PathLike):
        with explained_read_failures(os.fspath(source)):
            reader = open_path(os.fspath(source), raw, is_resized=size is not None)
    else:
        reader = ArrayReader(np.asarray(source), given)
    given.require_only(reader.choices, name=reader.notices.name)
    return VideoSource(reader, frames=frames, crop=crop, size=size, fps=fps)


def read_video(
    source: Source,
    *,
    frames: slice | None = None,
    crop: tuple[int, int] | None = None,
    size: Resize | None = None,
    raw: RawFormat | None = None,
    fps: float | Fraction | None = None,
) -> Video:
    """Reads a video into memory, as upright 8-bit RGB.

    Args:
        source: A local file, a folder of frames, an array with time first, or a Video.
        frames: The frames to keep, by index.
        crop: Keep this (width, height) of each frame's middle, before any resizing.
        size: Resize to this (width, height), or to this longer side, in square pixels.
        raw: What the source does not say about itself, such as the layout of a headerless file.
        fps: A constant rate to use in place of the source's own timing.

    Raises:
        InputError: If the source is missing, is not a video or does not fit in memory.

    Examples:
        >>> jaxnerv.read_video(jaxnerv.sample_clip(), size=160, frames=slice(8)).frames.shape
        (8, 120, 160, 3)
    """
    return whole_video(open_video(source, frames=frames, crop=crop, size=size, raw=raw, fps=fps))


def whole_video(opened: VideoSource) -> Video:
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


def physical_memory() -> float:
    """The machine's memory in bytes; infinite where the system does not say."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _memory_limit() -> float:
    """Most of the machine's memory, beyond which the process would be killed without a word."""
    return 0.75 * physical_memory()
