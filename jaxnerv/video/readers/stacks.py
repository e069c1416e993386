"""Stacks of microscopes and scanners, which may have more axes than a video: TIFF and NIfTI."""

import contextlib
import functools
import itertools
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import check_frame_layout
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.reader import Stamp
from jaxnerv.video.readers.samples import Loads, SampleReader
from jaxnerv.video.series import choose_series
from jaxnerv.video.timing import Timing

# What tifffile and nibabel raise on damaged files.
_DAMAGE: Any = (
    OSError,
    ValueError,
    EOFError,
    LookupError,
    TypeError,
    ArithmeticError,
    RuntimeError,
)
_DAMAGE += (AssertionError, MemoryError, struct.error, zlib.error)
_AXIS_NAMES = {"Z": "slice", "C": "channel"}
_MOST_SERIES = 10**5


class StackReader(SampleReader):
    """Axes are named by letters: T is time, Y and X the picture, and S or C its colours."""

    choices = ("levels", "series")
    _fps: float | None = None

    def _arrange(self, axes: str, shape: Sequence[int], series: int | None) -> None:
        """Takes one axis for time, one for colour, and one place on each of the others."""
        long = {at: x for at, x in enumerate(axes) if shape[at] > 1 and x not in "YX"}
        colours = [at for at, x in long.items() if shape[at] <= {"S": 4, "C": 3}.get(x, 0)][-1:]
        others = [at for at in long if at not in colours]
        self._time = next((at for at in others if axes[at] == "T"), others[0] if others else None)
        others = [at for at in others if at != self._time]
        if math.prod(shape[at] for at in others) > _MOST_SERIES:
            raise ValueError(shape)
        places = list(itertools.product(*(range(shape[at]) for at in others)))
        words = [_AXIS_NAMES.get(axes[at], "stack") for at in others]
        names = [" ".join(map("{} {}".format, words, x)) or "the only one" for x in places]
        middle = places.index(tuple(shape[at] // 2 * (axes[at] == "Z") for at in others))
        place = dict(zip(others, places[choose_series(names, series, self.notices, middle)]))  # noqa: B905

        kept = [axes.index("Y"), axes.index("X"), *colours]
        self._index = [slice(None) if at in kept else place.get(at, 0) for at in range(len(axes))]
        self._order = [sorted(kept).index(at) for at in kept]
        self._count = 1 if self._time is None else shape[self._time]
        self._has_two_dyes = [(axes[at], shape[at]) for at in colours] == [("C", 2)]
        self.size = shape[kept[1]], shape[kept[0]]
        check_frame_layout(tuple(shape[at] for at in kept), np.dtype("u1"), name=self.notices.name)

    def _loads_from(self, stack: Any) -> Loads:
        return (functools.partial(self._load, stack, at) for at in range(self._count))

    def _load(self, stack: Any, time: int) -> np.ndarray:
        index = tuple(time if at == self._time else x for at, x in enumerate(self._index))
        with self._explained_damage():
            frame = np.array(stack[index]).transpose(self._order)
        if self._has_two_dyes:  # red and green, as ImageJ shows them, and not grey and alpha
            return np.pad(frame, [(0, 0), (0, 0), (0, 1)], constant_values=min(frame.min(), 0))
        return structured_to_unstructured(frame) if frame.dtype.names else frame

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        if isinstance(self._fps, int | float) and 1e-5 <= self._fps < 1e6:
            return Timing.constant(len(stamps), self._fps)
        return super().timing(stamps)

    @contextlib.contextmanager
    def _explained_damage(self, *more: type[Exception]) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _DAMAGE + more as error:
            remedy = "Export it again."
            if "imagecodecs" in str(error):
                remedy = "Its compression needs a package: pip install imagecodecs"
            raise InputError(f"{self.notices.name} cannot be read as a stack. {remedy}") from error


class TiffReader(StackReader):
    """A TIFF whose description gives its axes, or whose pixels Pillow does not know."""

    def __init__(self, path: Path, notices: Notices, given: RawFormat) -> None:
        import tifffile

        super().__init__(notices, given)
        self.byte_size = path.stat().st_size
        with self._explained_damage(), tifffile.TiffFile(path, _multifile=False) as file:
            stack, stated = file.series[0], file.imagej_metadata or {}
            if stated.get("images", 0) > math.prod(stack.shape) // stack.keyframe.size:
                raise EOFError
            if len(file.series) > 1:
                notices.warn(f"it holds {len(file.series)} stacks; reading the first.")
            self._arrange(stack.axes, stack.shape, given.series)
            # A map of the file itself, or of a temporary one if the pixels are compressed.
            self._stack = stack.asarray(out="memmap", maxworkers=1)
            interval = stated.get("finterval")
            self._fps = stated.get("fps") or (isinstance(interval, float) and 1 / interval)

    def loads(self) -> Loads:
        return self._loads_from(self._stack)


class NiftiReader(StackReader):
    """A NIfTI of (x, y, time) or (x, y, slice, time), with its first axis across the picture."""

    def __init__(self, path: Path, notices: Notices, given: RawFormat) -> None:
        import nibabel

        super().__init__(notices, given)
        self.byte_size = path.stat().st_size
        # Kept open during a pass, since gzip would otherwise be read from its start for each frame.
        self._open = functools.partial(nibabel.load, path.absolute(), keep_file_open=True)
        errors = nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError
        with self._explained_damage(*errors):
            header: Any = self._open().header
            shape, steps = header.get_data_shape(), header.get_zooms()
            self._arrange("XYZTCQQ"[: len(shape)], shape, given.series)
            if 0.01 < (aspect := float(steps[0]) / float(steps[1])) < 100:
                self.pixel_aspect = Fraction(aspect).limit_denominator(1000)
            unit = {"sec": 1, "msec": 1e-3}.get(header.get_xyzt_units()[1])
            if unit and self._time == 3 and steps[3] > 0:
                self._fps = round(1 / (unit * float(steps[3])), 4)

    def loads(self) -> Loads:
        with self._explained_damage():
            image: Any = self._open()
        return self._loads_from(image.dataobj)
