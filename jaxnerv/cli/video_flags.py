"""Flags that the commands on one video share."""

import dataclasses
from typing import Annotated, Any, ClassVar

import tyro

from jaxnerv.cli.shell import CommonFlags, Groups
from jaxnerv.cli.values import (
    parse_count,
    parse_frames,
    parse_levels,
    parse_rate,
    parse_resize,
    parse_size,
)
from jaxnerv.video.raw_format import Matrix, RawFormat

Size = Annotated[str | None, tyro.conf.arg(metavar="WxH")]
Resize = Annotated[str | None, tyro.conf.arg(metavar="WxH|SIDE")]
Input = Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="INPUT")]
FrameRange = Annotated[str | None, tyro.conf.arg(metavar="START:STOP")]
Output = Annotated[str, tyro.conf.arg(aliases=["-o"], metavar="PATH")]

READING_FLAGS = ("raw_size", "raw_format", "matrix", "levels", "series")
_NO_KEYWORDS = ("input", "output", "reference", "distorted", "json", *READING_FLAGS)
_PARSERS: dict[str, Any] = {"frames": parse_frames, "resize": parse_resize, "size": parse_size}
_PARSERS |= {"params": parse_count, "fps": parse_rate, "crop": parse_size}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadingFlags(CommonFlags):
    """For the commands that read an ordinary video."""

    GROUPS: ClassVar[Groups] = {
        "Part of the input": "frames resize crop",
        "What the input leaves unsaid": "input_fps raw_size raw_format matrix levels series",
    }

    crop: Size = None
    """Keep this much of the middle of each frame of the input, before anything else."""
    raw_size: Size = None
    """The frame size of a raw .yuv whose name does not give it."""
    raw_format: str | None = None
    """Its pixel format, such as yuv420p10le."""
    matrix: Matrix | None = None
    """How the input's YUV becomes RGB, if its tag or its name is missing or wrong."""
    levels: Annotated[str | None, tyro.conf.arg(metavar="BLACK:WHITE")] = None
    """The values that are black and white, in deep grey or an array, such as 0:4095."""
    series: int | None = None
    """Which to read of several series, slices, channels or arrays, from 0."""

    @property
    def raw(self) -> RawFormat | None:
        given = RawFormat(
            size=optional_size(self.raw_size),
            pixel_format=self.raw_format,
            matrix=self.matrix,
            levels=None if self.levels is None else parse_levels(self.levels),
            series=self.series,
        )
        return None if given == RawFormat() else given

    def arguments(self) -> dict[str, Any]:
        """The optional flags that have a value, parsed, as the library's keyword arguments."""
        given = {name: x for name, x in vars(self).items() if name not in _NO_KEYWORDS}
        return {"raw": self.raw} | {
            name: _PARSERS[name](x) if name in _PARSERS and isinstance(x, str) else x
            for name, x in given.items()
            if x is not None
        }


def optional_size(text: str | None) -> tuple[int, int] | None:
    return None if text is None else parse_size(text)
