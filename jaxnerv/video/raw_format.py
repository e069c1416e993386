"""What an input does not say about itself, or says in more than one way."""

import dataclasses
import math
from collections.abc import Collection
from typing import Literal, Self, get_args

from jaxnerv.errors import InputError
from jaxnerv.video import raw_names

Matrix = Literal["bt601", "bt709", "bt2020"]
_CHOICES = ("matrix", "levels", "series")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RawFormat:
    """How to read an input's numbers. What is left out is taken from the file, or its name.

    Attributes:
        size: The (width, height) of a headerless file.
        pixel_format: FFmpeg's name for its layout, such as "yuv420p" or "yuv420p10le".
        matrix: How YUV becomes RGB, whatever the file's tag says.
        levels: The values that are black and white, in deep grey or an array.
        series: Which to read of several series, slices, channels or arrays, from 0.

    Examples:
        >>> np.zeros((2, 24 * 32 * 3 // 2), np.uint8).tofile("plain.yuv")
        >>> raw = jaxnerv.video.RawFormat(size=(32, 24), pixel_format="yuv420p")
        >>> jaxnerv.read_video("plain.yuv", raw=raw).frames.shape
        (2, 24, 32, 3)
    """

    size: tuple[int, int] | None = None
    pixel_format: str | None = None
    matrix: Matrix | None = None
    levels: tuple[float, float] | None = None
    series: int | None = None

    def __post_init__(self) -> None:
        if self.matrix not in (None, *get_args(Matrix)):
            raise InputError(f"The matrix is bt601, bt709 or bt2020, not {self.matrix!r}.")
        if self.levels and not 0 < abs(self.levels[1] - self.levels[0]) < math.inf:
            raise InputError("--levels takes two different numbers, such as 0:4095.")

    @property
    def is_layout(self) -> bool:
        """Whether this declares a file headerless, whatever its suffix."""
        return bool(self.size or self.pixel_format) or self == type(self)()

    def completed_from(self, name: str) -> Self:
        """Fills the gaps from a name like Beauty_1920x1080_120fps_420_8bit_YUV.yuv."""
        named = raw_names.parse(name)
        return dataclasses.replace(
            self,
            size=self.size or named.size,
            pixel_format=self.pixel_format or named.pixel_format,
            matrix=self.matrix or named.matrix,
        )

    def require_only(self, choices: Collection[str], *, name: str) -> None:
        """Refuses a choice that would change nothing."""
        for choice in _CHOICES:
            if getattr(self, choice) is not None and choice not in choices:
                raise InputError(f"{name} has no use for --{choice}. Leave it out.")
