"""What a headerless .yuv file cannot say about itself."""

import dataclasses
import re
from typing import Self


@dataclasses.dataclass(frozen=True, kw_only=True)
class RawFormat:
    """The layout of raw frames. What is left out is taken from the file's name.

    Attributes:
        size: (width, height).
        pixel_format: FFmpeg's name, such as "yuv420p" or "yuv420p10le".
    """

    size: tuple[int, int] | None = None
    pixel_format: str | None = None

    def completed_from(self, name: str) -> Self:
        """Fills the gaps from a name like Beauty_1920x1080_120fps_420_8bit_YUV.yuv."""
        size = re.search(r"(\d+)x(\d+)", name, re.IGNORECASE)
        return type(self)(
            size=self.size or ((int(size[1]), int(size[2])) if size else None),
            pixel_format=self.pixel_format or _pixel_format_in(name),
        )


def fps_in(name: str) -> float | None:
    """The rate in a name like Beauty_1920x1080_120fps.yuv or Kimono_1920x1080_24.yuv."""
    match = re.search(r"(\d+(?:\.\d+)?)(?:fps|hz)", name, re.IGNORECASE) or re.search(
        r"\dx\d+_(?!4[0-4][0-4])(\d{2,3})[_.]", name
    )
    return (float(match[1]) or None) if match else None


def _pixel_format_in(name: str) -> str:
    name = re.sub(r"\d+x\d+", "", name.lower())
    chroma = re.search(r"(?:[_.-]p?|yuv)(400|420|422|444)(?:p(\d\d)?(?:le)?)?(?![0-9a-z])", name)
    depth = re.search(r"(?<!\d)(10|12|16)[_-]?bit", name)
    bits = depth[1] if depth else chroma and chroma[2]
    sampling = chroma[1] if chroma else "420"
    return ("gray" if sampling == "400" else f"yuv{sampling}p") + (f"{bits}le" if bits else "")
