"""Describes a video or a .nerv."""

import dataclasses
import math
import os

from jaxnerv.format.container import NervFile, is_nerv
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source, open_video
from jaxnerv.video.source import VideoSource


@dataclasses.dataclass(frozen=True, kw_only=True)
class VideoInfo:
    """What a viewer would get. The last three fields are None except for a .nerv."""

    frames: int
    width: int
    height: int
    """As displayed: upright, and stretched by `pixel_aspect`."""
    pixel_aspect: float
    fps: float
    constant_rate: bool
    duration: float
    """In seconds."""
    audio: bool
    bytes: int | None
    audio_bytes: int = 0
    """How many of those are sound."""
    bpp: float | None
    """Of the file less its sound. None, like `bytes`, for an array."""
    model: str | None = None
    segments: int | None = None
    values: int | None = None


def info(
    source: Source, *, raw: RawFormat | None = None, crop: tuple[int, int] | None = None
) -> VideoInfo:
    """Describes a video after decoding it, or a .nerv after checking its checksums.

    Args:
        source: Anything that `read_video` takes, or a .nerv.
        raw: What the source does not say about itself.
        crop: A (width, height) to report as the size. Bytes and bits per pixel stay the file's.

    Examples:
        >>> found = jaxnerv.info(jaxnerv.sample_clip())
        >>> found.frames, found.width, found.height
        (60, 320, 240)
    """
    if not (isinstance(source, str | os.PathLike) and is_nerv(source)):
        return _describe(open_video(source, crop=crop, raw=raw))
    file = NervFile(source)
    (raw or RawFormat()).require_only((), name=file.name)
    header = file.header
    for index in range(len(header.segments)):
        file.read_segment(index)
    file.read_sound()
    from jaxnerv.codec.decoding import NervReader  # loads JAX, which nothing above needs

    return dataclasses.replace(
        _describe(VideoSource(NervReader(source), crop=crop)),
        model=header.name,
        segments=len(header.segments),
        values=header.values,
    )


def _describe(video: VideoSource) -> VideoInfo:
    timing, (width, height), size = video.timing(), video.display_size, video.byte_size
    audio_bytes, pixels = video.spent_on_audio(), len(timing) * math.prod(video.input_size)
    return VideoInfo(
        frames=len(timing),
        width=width,
        height=height,
        pixel_aspect=float(video.pixel_aspect),
        fps=timing.fps,
        constant_rate=timing.is_constant,
        duration=timing.seconds,
        audio=video.has_audio,
        bytes=size,
        audio_bytes=audio_bytes,
        bpp=None if size is None else 8 * (size - audio_bytes) / pixels,
    )
