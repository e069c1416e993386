"""When each frame is shown, in exact arithmetic."""

import dataclasses
import math
from fractions import Fraction
from typing import Self

import numpy as np

from jaxnerv.errors import InputError

DEFAULT_FPS = Fraction(25)  # FFmpeg's choice for sources that state none.


@dataclasses.dataclass(frozen=True, eq=False)
class Timing:
    """Frame `i` appears at `ticks[i] * time_base` seconds and stays until the next.

    Two timings are equal if they describe the same instants, whatever their time bases.

    Attributes:
        ticks: Strictly increasing int64, one per frame, from 0.
        time_base: Seconds per tick.
        last_duration: Ticks for which the last frame stays.
    """

    ticks: np.ndarray
    time_base: Fraction
    last_duration: int

    def __post_init__(self) -> None:
        ticks = np.asarray(self.ticks)
        if ticks.ndim != 1 or ticks.size == 0 or ticks.dtype.kind not in "iu":
            raise InputError("A timing needs one integer tick per frame, and at least one frame.")
        ticks = ticks.astype(np.int64)
        if ticks[0] != 0 or np.any(ticks[1:] <= ticks[:-1]):
            raise InputError("A timing's ticks must start at 0 and increase strictly.")
        if self.time_base <= 0 or self.last_duration <= 0:
            raise InputError("A timing's time base and last duration must be positive.")
        ticks.flags.writeable = False
        object.__setattr__(self, "ticks", ticks)
        object.__setattr__(self, "time_base", Fraction(self.time_base))
        object.__setattr__(self, "last_duration", int(self.last_duration))

    @classmethod
    def constant(cls, count: int, fps: float | Fraction) -> Self:
        """`count` evenly spaced frames."""
        return cls(np.arange(count), 1 / positive_fraction(fps, name="frame rate"), 1)

    @classmethod
    def from_durations(cls, durations: np.ndarray, time_base: Fraction) -> Self:
        """Frames that last `durations` ticks each, on the coarsest time base that holds them."""
        unit = max(int(np.gcd.reduce(durations)), 1)
        durations = durations // unit
        return cls(np.cumsum(durations) - durations, time_base * unit, int(durations[-1]))

    @property
    def durations(self) -> np.ndarray:
        """Ticks for which each frame stays."""
        return np.append(np.diff(self.ticks), self.last_duration)

    @property
    def seconds(self) -> float:
        """The length of the whole video."""
        return float((int(self.ticks[-1]) + self.last_duration) * self.time_base)

    @property
    def rate(self) -> Fraction:
        """Frames per second, from the mean spacing; containers often pad the last duration."""
        if len(self) == 1:
            return 1 / (self.last_duration * self.time_base)
        return (len(self) - 1) / (int(self.ticks[-1]) * self.time_base)

    @property
    def fps(self) -> float:
        """`rate` as a float."""
        return float(self.rate)

    @property
    def is_constant(self) -> bool:
        """Whether every frame lasts equally long."""
        return bool(np.all(self.durations == self.last_duration))

    def __len__(self) -> int:
        return len(self.ticks)

    def __getitem__(self, frames: slice) -> Self:
        """The timing of some of the frames, played at the same speed and starting at 0."""
        chosen = range(len(self))[frames]
        if not chosen or chosen.step < 0:
            raise InputError(
                f"The range {format_range(frames)} selects none of the {len(self)} frames in "
                f"playing order. Choose one within 0:{len(self)}."
            )
        ticks = self.ticks[frames]
        last_duration = int(self.durations[chosen[-1]]) * chosen.step
        return type(self)(ticks - ticks[0], self.time_base, last_duration)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Timing):
            return NotImplemented
        a, b = (Timing.from_durations(t.durations, t.time_base) for t in (self, other))
        return a.time_base == b.time_base and np.array_equal(a.durations, b.durations)


def positive_fraction(value: float | Fraction, *, name: str) -> Fraction:
    """The ratio that `value` stands for: 29.97002997 gives 30000/1001."""
    if not (math.isfinite(value) and value >= 1e-5):
        raise InputError(f"The {name} must be a positive number, not {value}.")
    if isinstance(value, Fraction):
        return value
    return Fraction(float(value)).limit_denominator(100_000)


def format_range(frames: slice) -> str:
    """A slice as the user would type it."""
    parts = [frames.start, frames.stop] + ([] if frames.step is None else [frames.step])
    return ":".join("" if part is None else str(part) for part in parts)
