"""A task's input, opened as the user asked."""

import functools
from fractions import Fraction

from jaxnerv.codec.decoding import open_any
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import Resize, VideoSource


class Input:
    """`video` is what the options make of `whole`. A mask or reference may fit either."""

    def __init__(
        self,
        source: Source,
        *,
        frames: slice | None = None,
        crop: tuple[int, int] | None = None,
        resize: Resize | None = None,
        raw: RawFormat | None = None,
        fps: float | Fraction | None = None,
    ) -> None:
        self.source, self.frames, self.resize, self.raw = source, frames, resize, raw
        self.video = open_any(source, frames=frames, crop=crop, size=resize, raw=raw, fps=fps)
        self._fps = fps

    @functools.cached_property
    def whole(self) -> VideoSource:
        if self.frames is None and self.resize is None and self.video.crop is None:
            return self.video
        return open_any(self.source, raw=self.raw, fps=self._fps)
