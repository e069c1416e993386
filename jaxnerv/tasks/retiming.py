"""When interpolation's frames are shown, and where they lie among the given ones. It is pure."""

import math
import numbers
from fractions import Fraction

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.timing import Timing, positive_fraction

MOST_FACTOR = 64
_SIMPLE_DENOMINATOR = 10
_ROUNDING = 2e-6  # 59.94 is this near to 60000/1001


def checked_factor(factor: float | Fraction, *, may_be_one: bool) -> Fraction:
    is_valid = isinstance(factor, numbers.Real) and 1 <= factor <= MOST_FACTOR
    if not is_valid or (factor == 1 and not may_be_one):
        raise InputError(
            f"--factor must be above 1 and at most {MOST_FACTOR}, or 1 with --even-out, "
            f"not {factor}."
        )
    return positive_fraction(factor, name="factor")


def by_factor(timing: Timing, factor: Fraction) -> tuple[np.ndarray, Timing]:
    """The places and timing of `factor` frames for each given one, however long that lasts."""
    if timing.is_constant:
        return _at_constant_rate(timing, timing.rate * factor)
    many, few = factor.as_integer_ratio()
    frame, share = np.divmod(np.arange(math.ceil(len(timing) * factor)) * few, many)
    ticks = timing.ticks[frame] * many + share * timing.durations[frame]
    durations = np.diff(ticks, append=int(timing.durations.sum()) * many)
    places = np.minimum(frame + share / many, len(timing) - 1)
    return places, Timing.from_durations(durations, timing.time_base / many)


def at_rate(timing: Timing, fps: Fraction) -> tuple[np.ndarray, Timing]:
    """The places and timing of frames at a constant rate."""
    factor = fps / timing.rate
    if factor > MOST_FACTOR:
        raise InputError(
            f"--fps {float(fps):g} is over {MOST_FACTOR} times the input's {timing.fps:g} frames "
            "per second. Choose a lower one."
        )
    # A rate that was typed in decimals would slowly drift off the given frames.
    simple = factor.limit_denominator(_SIMPLE_DENOMINATOR)
    is_rounded = timing.is_constant and abs(simple / factor - 1) < _ROUNDING
    return _at_constant_rate(timing, simple * timing.rate if is_rounded else fps)


def _at_constant_rate(timing: Timing, fps: Fraction) -> tuple[np.ndarray, Timing]:
    """As many frames as come nearest to the length. The last given one is held to the end."""
    step, durations = 1 / (fps * timing.time_base), timing.durations
    count = max(math.floor(int(durations.sum()) / step + Fraction(1, 2)), 1)
    # In Python's own integers, which cannot overflow, so that whole places are exactly whole.
    ticks, scale = np.arange(count, dtype=object) * step.numerator, step.denominator
    frame = np.searchsorted(timing.ticks, (ticks // scale).astype(np.int64), "right") - 1
    starts, lengths = (x[frame].astype(object) * scale for x in (timing.ticks, durations))
    places = frame + ((ticks - starts) / lengths).astype(float)
    return np.minimum(places, len(timing) - 1), Timing.constant(count, fps)


def among(places: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The same places, counted in frames that lie at these positions."""
    return np.interp(places, positions, np.arange(len(positions))).round(9)
