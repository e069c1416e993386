"""Arrays in memory and in .npy files."""

import functools
import tokenize
from collections.abc import Generator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import check_frame_layout, to_rgb
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp, explained_read_failures
from jaxnerv.video.timing import Timing


class ArrayReader(Reader):
    """An array with time first."""

    def __init__(
        self,
        frames: np.ndarray,
        *,
        timing: Timing | None = None,
        pixel_aspect: Fraction = Fraction(1),
    ) -> None:
        self.notices = Notices("The array")
        self.size = _frame_size(frames, self.notices.name)
        self.pixel_aspect = pixel_aspect
        self.rendering_can_fail = frames.dtype.kind == "f"
        self._frames = frames
        self._timing = timing

    def walk(self) -> Generator[PendingFrame, None, None]:
        for frame in self._frames:
            yield PendingFrame(functools.partial(to_rgb, frame, self.notices))

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        return super().timing(stamps) if self._timing is None else self._timing[: len(stamps)]


class NpyReader(Reader):
    """A saved array. Pickled objects are never loaded."""

    def __init__(self, path: Path, notices: Notices) -> None:
        self.notices = notices
        self._path = path.absolute()
        frames = self._map()
        self.size = _frame_size(frames, notices.name)
        self.byte_size = path.stat().st_size
        self.rendering_can_fail = frames.dtype.kind == "f"
        self._count = len(frames)

    def walk(self) -> Generator[PendingFrame, None, None]:
        for index in range(self._count):
            yield PendingFrame(functools.partial(self._render, index))

    def _render(self, index: int) -> np.ndarray:
        # Mapped afresh for each frame, since pages of a lasting map would stay resident.
        return to_rgb(np.array(self._map()[index]), self.notices)

    def _map(self) -> np.ndarray:
        with explained_read_failures(self.notices.name):
            try:
                return np.load(self._path, mmap_mode="r", allow_pickle=False)
            except (ValueError, EOFError, OverflowError, SyntaxError, tokenize.TokenError) as error:
                raise InputError(
                    f"{self.notices.name} is cut short, damaged or not an array of numbers. "
                    "Save it again with numpy.save."
                ) from error


def _frame_size(frames: np.ndarray, name: str) -> tuple[int, int]:
    is_one_colour_image = frames.ndim == 3 and frames.shape[2] == 3
    if frames.ndim < 3 or is_one_colour_image or len(frames) == 0:
        raise InputError(
            f"{name} has shape {frames.shape}. Give (time, height, width, channel) with at least "
            "one frame; for a single image, that is image[None]."
        )
    check_frame_layout(frames.shape[1:], frames.dtype, name=name)
    return frames.shape[2], frames.shape[1]
