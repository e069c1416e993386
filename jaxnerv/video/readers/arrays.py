"""Arrays in memory, and in .npy and .npz files. Pickled objects are never loaded."""

import contextlib
import functools
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import check_frame_layout
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.reader import Stamp, explained_read_failures
from jaxnerv.video.readers.samples import Loads, SampleReader
from jaxnerv.video.series import choose_series
from jaxnerv.video.timing import Timing

_DAMAGE = (ValueError, EOFError, OverflowError, SyntaxError, tokenize.TokenError)
_ARCHIVE_DAMAGE = (zipfile.BadZipFile, zlib.error, RuntimeError, MemoryError)


class ArrayReader(SampleReader):
    """An array with time first."""

    def __init__(
        self,
        frames: np.ndarray,
        given: RawFormat,
        *,
        name: str = "The array",
        timing: Timing | None = None,
        pixel_aspect: Fraction = Fraction(1),
    ) -> None:
        super().__init__(Notices(name), given)
        self.size = _frame_size(frames, name)
        self.pixel_aspect = pixel_aspect
        self.rendering_can_fail = frames.dtype.kind == "f"
        self._frames = frames
        self._timing = timing

    def loads(self) -> Loads:
        return (functools.partial(np.asarray, frame) for frame in self._frames)

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        return super().timing(stamps) if self._timing is None else self._timing[: len(stamps)]


class NpyReader(SampleReader):
    """A saved array."""

    def __init__(self, path: Path, notices: Notices, given: RawFormat) -> None:
        super().__init__(notices, given)
        self._path = path.absolute()
        frames = self._map()
        self.size = _frame_size(frames, notices.name)
        self.byte_size = path.stat().st_size
        self.rendering_can_fail = frames.dtype.kind == "f"
        self._count = len(frames)

    def loads(self) -> Loads:
        return (functools.partial(self._load, index) for index in range(self._count))

    def _load(self, index: int) -> np.ndarray:
        # Mapped afresh for each frame, since pages of a lasting map would stay resident.
        return np.array(self._map()[index])

    def _map(self) -> np.ndarray:
        with _explained_damage(self.notices.name):
            return np.load(self._path, mmap_mode="r", allow_pickle=False)


class NpzReader(ArrayReader):
    """One array of an archive, by default the largest. It is held in memory."""

    choices = ("levels", "series")

    def __init__(self, path: Path, notices: Notices, given: RawFormat) -> None:
        with _explained_damage(notices.name), path.open("rb") as file:
            archive = zipfile.ZipFile(file)
            members = [x for x in archive.infolist() if x.filename.endswith(".npy")]
            if not members:
                raise InputError(f"{notices.name} is an archive without arrays. Unpack it first.")
            names = [x.filename.removesuffix(".npy") for x in members]
            largest = int(np.argmax([x.file_size for x in members]))
            member = members[choose_series(names, given.series, notices, largest)]
            frames = np.lib.format.read_array(archive.open(member), allow_pickle=False)
        super().__init__(frames, given, name=notices.name)
        self.byte_size = path.stat().st_size


@contextlib.contextmanager
def _explained_damage(name: str) -> Iterator[None]:
    with explained_read_failures(name):
        try:
            yield
        except InputError:
            raise
        except _DAMAGE + _ARCHIVE_DAMAGE as error:
            raise InputError(
                f"{name} is cut short, damaged or not an array of numbers. "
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
