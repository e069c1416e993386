"""Frame times on the clock of an output file."""

import itertools
from collections.abc import Iterator
from fractions import Fraction

from jaxnerv.video.notices import Notices
from jaxnerv.video.timing import Timing


def schedule(
    timing: Timing | Fraction, *, time_base: Fraction, notices: Notices, shortest: int = 1
) -> Iterator[tuple[int, int]]:
    """Each frame's (start, duration) in ticks of `time_base`; endless for a plain rate.

    Instants are rounded, rather than durations, so that the error does not build up. A frame
    lasts at least `shortest` ticks: none is ever dropped.
    """
    if isinstance(timing, Timing):
        ends = (int(tick) * timing.time_base for tick in timing.ticks + timing.durations)
    else:
        ends = (index / timing for index in itertools.count(1))
    start = 0
    for seconds in ends:
        end = round(seconds / time_base)
        if end < start + shortest:
            end = start + shortest
            notices.warn(
                f"this format shows at most {1 / (shortest * time_base)} frames per second, so "
                "faster parts are slowed. Write .mp4 to keep the timing."
            )
        yield start, end - start
        start = end
