"""Flags that the commands on one video share."""

import dataclasses
from typing import Annotated, Any

import tyro

from jaxnerv.cli.shell import CommonFlags
from jaxnerv.cli.values import parse_count, parse_frames, parse_rate, parse_resize, parse_size
from jaxnerv.video.raw_format import RawFormat

Size = Annotated[str | None, tyro.conf.arg(metavar="WxH")]
Resize = Annotated[str | None, tyro.conf.arg(metavar="WxH|SIDE")]
Input = Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="INPUT")]
FrameRange = Annotated[str | None, tyro.conf.arg(metavar="START:STOP")]
Output = Annotated[str, tyro.conf.arg(aliases=["-o"], metavar="PATH")]

_NO_KEYWORDS = ("input", "output", "reference", "distorted", "json", "raw_size", "raw_format")
_PARSERS: dict[str, Any] = {"frames": parse_frames, "resize": parse_resize, "size": parse_size}
_PARSERS |= {"params": parse_count, "fps": parse_rate}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadingFlags(CommonFlags):
    """For the commands that read an ordinary video."""

    raw_size: Size = None
    """The frame size of a raw .yuv whose name does not give it."""
    raw_format: str | None = None
    """Its pixel format, such as yuv420p10le."""

    @property
    def raw(self) -> RawFormat | None:
        if self.raw_size is None and self.raw_format is None:
            return None
        return RawFormat(size=optional_size(self.raw_size), pixel_format=self.raw_format)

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
