"""What a model of coordinates is asked to draw: another size, a region, other times."""

import dataclasses
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.models.contract import Size, View
from jaxnerv.video.pixels import check_frame_size
from jaxnerv.video.timing import Timing, positive_fraction

Region = tuple[float, float, float, float]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """`decode` explains the fields. With none, it asks for the stored frames."""

    size: Size | None = None
    region: Region | None = None
    fps: float | Fraction | None = None
    times: Sequence[float] | None = None

    def __bool__(self) -> bool:
        return any(x is not None for x in (self.size, self.region, self.fps, self.times))

    def view(self, stored: Size) -> View:
        left, top, width, height = self.region or (0, 0, *stored)
        right, bottom = left + width, top + height
        if not (0 <= left < right <= stored[0] and 0 <= top < bottom <= stored[1]):
            raise InputError(
                f"The region {width:g}x{height:g}+{left:g}+{top:g} is not within the frame. "
                f"Choose one inside {stored[0]}x{stored[1]}+0+0."
            )
        size = self.size or (math.ceil(width), math.ceil(height))
        check_frame_size(*size, name="The output")
        corners = left / stored[0], top / stored[1], right / stored[0], bottom / stored[1]
        return View((int(size[0]), int(size[1])), corners)

    def schedule(self, stored: Timing, frames: slice | None) -> tuple[np.ndarray, Timing]:
        """The fractional indices of the frames to draw, and when each is shown."""
        chosen, timing = (
            np.arange(len(stored))[frames or slice(None)],
            stored[frames or slice(None)],
        )
        starts = stored.ticks * float(stored.time_base)
        rate = stored.rate if self.fps is None else positive_fraction(self.fps, name="frame rate")
        if self.times is not None:
            seconds = np.asarray(self.times, float)
            if frames is not None:
                raise InputError("Give --times or --frames, not both.")
            if not (seconds.ndim == 1 and len(seconds) and np.all(seconds >= 0)) or (
                seconds.max() > stored.seconds
            ):
                raise InputError(f"Give one or more times from 0 to {stored.seconds:g} seconds.")
        elif self.fps is not None:
            count = max(round(timing.seconds * rate), 1)
            limits.require(count, limits.FRAMES, "frames")
            seconds = starts[chosen[0]] + np.arange(count) / float(rate)
        else:
            return chosen, timing
        return np.interp(seconds, starts, np.arange(len(stored))), Timing.constant(
            len(seconds), rate
        )
