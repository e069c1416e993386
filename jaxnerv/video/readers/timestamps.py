"""From the timestamps in a file, which may be rounded, missing or absurd, to a Timing."""

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jaxnerv.video.notices import Notices
from jaxnerv.video.readers.reader import Stamp
from jaxnerv.video.timing import DEFAULT_FPS, Timing

# A stream with no rate reports its clock as one, and the slowest usual clock is 1000 Hz.
_CLOCK_RATE = 1000


def recover_timing(
    stamps: Sequence[Stamp], *, time_base: Fraction, stated_rate: Fraction | None, notices: Notices
) -> Timing:
    """Trusts each gap that moves forward; the others take the typical gap or the stated rate."""
    rate = stated_rate if stated_rate and 0 < stated_rate < _CLOCK_RATE else None
    gaps = np.array(
        [
            0 if now.time is None or later.time is None else later.time - now.time
            for now, later in itertools.pairwise(stamps)
        ],
        np.int64,
    )
    is_usable = gaps > 0
    last_duration = max(stamps[-1].duration or 0, 0)
    if is_usable.any():
        typical = int(np.median(gaps[is_usable]))
        durations = np.append(np.where(is_usable, gaps, typical), last_duration or typical)
    elif len(stamps) == 1 and last_duration:
        durations = np.array([last_duration])
    else:
        if rate is None:
            notices.warn(f"it has no usable timestamps; assuming {DEFAULT_FPS} frames per second.")
        return Timing.constant(len(stamps), rate or DEFAULT_FPS)
    counts_milliseconds = time_base == Fraction(1, 1000)
    if rate and counts_milliseconds and _is_rounding_of(durations, period=float(1000 / rate)):
        return Timing.constant(len(stamps), rate)
    return Timing.from_durations(durations, time_base)


def _is_rounding_of(durations: np.ndarray, *, period: float) -> bool:
    """Whether these are a constant rate in whole milliseconds: 33, 34, 33 for 30 per second."""
    drift = np.cumsum(durations[:-1] - period)
    return period > 2 and bool(np.all(np.abs(drift) < 1)) and abs(durations[-1] - period) < 1
