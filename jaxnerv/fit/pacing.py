"""Shares an encode's time among its segments, and tells the user how long it will take."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator

from tqdm import tqdm

from jaxnerv.fit.budget import Budget
from jaxnerv.run.progress import progress_bar

_log = logging.getLogger(__name__)

_TIMED_SECONDS = 1.5  # of training, before the whole is estimated


class Pace:
    """The clock of one encode. Segments report to it from their threads."""

    def __init__(
        self,
        pending: list[int],
        *,
        workers: int,
        started: float,
        seconds: float,
        closing: float,
        label: str = "encode",
    ) -> None:
        """Starts with nothing done.

        Args:
            pending: The segments still to train, in order.
            workers: How many train at once.
            started: When the command began, by `time.monotonic`.
            seconds: How long it may take; infinite for no limit.
            closing: The seconds that will be needed after training.
            label: Of the progress bar.
        """
        self._done = dict.fromkeys(pending, 0.0)
        self._rounds_left = {x: -(-(len(pending) - at) // workers) for at, x in enumerate(pending)}
        self._started, self._seconds, self._closing = started, seconds, closing
        self._first_report: tuple[int, float, float] | None = None
        self._lock, self._stack = threading.Lock(), contextlib.ExitStack()
        self._label = label
        self._bar: tqdm | None = None

    def budget(self, segment: int, *, steps: float, done: float) -> Budget:
        """For a segment that starts now, with that share of it done already."""
        deadline = self._started + self._seconds - self._closing
        later = self._rounds_left[segment] - 1
        share = (1 - done) / (1 - done + later) if done < 1 else 1.0
        return Budget(steps=steps, deadline=deadline, time_share=share)

    def report(self, segment: int, done: float) -> None:
        """Records the share of a segment that is done."""
        with self._lock:
            self._done[segment] = done
            percent = int(100 * sum(self._done.values()) / len(self._done) + 1e-6)
            if self._bar is not None:
                self._bar.update(percent - self._bar.n)
            elif self._announced(segment, done):
                bar = progress_bar(self._label, total=100, done=percent, unit="%")
                self._bar = self._stack.enter_context(bar)

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        """Closes the progress bar on leaving."""
        with self._stack:
            yield

    def _announced(self, segment: int, done: float) -> bool:
        """States the expected time, as soon as enough training has been timed."""
        now = time.monotonic()
        if self._first_report is None:
            self._first_report = segment, now, done
        first, then, done_then = self._first_report
        gained = self._done[first] - done_then
        if gained <= 0 or (now - then < _TIMED_SECONDS and self._done[first] < 1):
            return False
        training = (self._rounds_left[first] - self._done[first]) * (now - then) / gained
        expected = now - self._started + training + self._closing
        if self._seconds == math.inf:
            _log.info("At the measured pace: about %s in all.", duration(expected))
        return True


def duration(seconds: float) -> str:
    """For example "40 s", "12 min" or "3.5 h"."""
    if seconds < 180:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
