"""Finds frames that repeat in a pattern, as in animation on twos or film at 30 frames a second."""

import collections
import functools
import itertools
import logging
import operator
from collections.abc import Callable, Generator, Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxnerv.video.notices import Notices
from jaxnerv.video.readers.reader import PendingFrame, Reader
from jaxnerv.video.source import VideoSource

_log = logging.getLogger(__name__)

_LONGEST_RUN = 4  # a picture that stays for more frames is meant to be still
_LONGEST_CYCLE = 5  # pictures, as when 25 a second are shown at 30
_LEAST_RUNS = 3
_LEAST_MOTION = 3.0  # levels
_REPEAT_SHARE = 0.3  # of the changes around it; lossy coding leaves a repeat some of its own
_SAMPLED_SIDE, _BLOCK = 320, 8
_WATCHED = 48  # frames that are looked at together


def evened(video: VideoSource) -> tuple[VideoSource, np.ndarray]:
    """The video without its repeats, and where in the original each of its frames belongs."""
    changes = np.array([change for _, change in _with_changes(video)])
    kept, positions = without_repeats(changes)
    if len(kept) == len(changes):
        _log.warning(f"{video.name} has no pattern of repeated frames for --even-out to remove.")
    else:
        _log.info(f"{len(changes) - len(kept)} of the {len(changes)} frames are repeats.")
    is_kept = np.isin(np.arange(len(changes)), kept)
    reader = _Derived(video, len(kept), lambda: itertools.compress(video, is_kept))
    return VideoSource(reader), positions


def watched(video: VideoSource) -> VideoSource:
    """The same frames, with a notice as soon as those that have been read repeat."""
    count, notices = len(video.timing()), Notices(video.name)

    def frames() -> Iterator[np.ndarray]:
        recent: collections.deque[float] = collections.deque(maxlen=_WATCHED)
        for read, (frame, change) in enumerate(_with_changes(video), 1):
            recent.append(change)
            is_due = read % (_WATCHED // 2) == 0 or read == count
            if is_due and len(without_repeats(np.array(recent))[0]) < len(recent):
                notices.warn("its frames repeat, so motion will stutter. --even-out smooths it.")
            yield frame

    return VideoSource(_Derived(video, count, frames))


def without_repeats(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the frames to keep, and their proper positions.

    `changes` is how much each frame differs from the one before.
    """
    starts = np.flatnonzero(~_is_repeat(changes))
    runs = np.diff(starts, append=len(changes)).tolist()
    positions, is_kept = np.arange(len(changes), dtype=float), np.ones(len(changes), bool)
    at = 0
    while at < len(runs):
        count, spacing = _pattern(runs, at)
        if count:
            firsts = starts[at : at + count]
            is_kept[firsts[0] : firsts[-1] + runs[at + count - 1]] = False
            is_kept[firsts] = True
            if spacing:
                positions[firsts] = firsts[0] + spacing * np.arange(count)
        at += count or 1
    return np.flatnonzero(is_kept), np.minimum(positions[is_kept], len(changes) - 1)


def _is_repeat(changes: np.ndarray) -> np.ndarray:
    """Whether a frame changes far less than some frame on each side. In a still, none does."""
    side = _LONGEST_RUN - 1
    inner = np.concatenate([[np.inf] * (side + 1), changes[1:], [np.inf] * side])
    around = sliding_window_view(inner, 2 * side + 1)
    motion = np.minimum(around[:, :side].max(1), around[:, -side:].max(1))
    motion = np.where(np.isinf(motion), changes[1:].max(initial=0), motion)
    return (motion > _LEAST_MOTION) & (around[:, side] < _REPEAT_SHARE * motion)


def _pattern(runs: list[int], at: int) -> tuple[int, float | None]:
    """How many runs of equal frames from `at` make a pattern, and their spacing if it is even."""
    best: tuple[int, float | None] = (0, None)
    for period in range(1, _LONGEST_CYCLE + 1):
        cycle = runs[at : at + period]
        spacing = sum(cycle) / period
        if 1 < max(cycle) <= _LONGEST_RUN and max(cycle) - min(cycle) <= 1:
            count = _leading(map(operator.eq, _from(runs, at), itertools.cycle(cycle)))
            if count >= max(2 * period, _LEAST_RUNS) and count > best[0]:
                best = count, spacing
    if best[0]:
        return best
    # Drawings that are held for uneven times are already where they belong.
    count = _leading(1 < x <= _LONGEST_RUN for x in _from(runs, at))
    return (count if count >= _LEAST_RUNS else 0), None


def _from(runs: list[int], at: int) -> Iterator[int]:
    return (runs[x] for x in range(at, len(runs)))  # a slice would copy all that follow


def _leading(fits: Iterable[bool]) -> int:
    return sum(itertools.takewhile(bool, fits))


def _with_changes(frames: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, float]]:
    """With each frame, the change of its most changed block, so that a small mover counts."""
    before = None
    for frame in frames:
        step = max(max(frame.shape) // _SAMPLED_SIDE, 1)
        sample = frame[::step, ::step].astype(np.int16)
        change = np.abs(sample - (sample if before is None else before))
        for axis in (0, 1):
            edges = np.arange(0, max(change.shape[axis] - _BLOCK, 0) + 1, _BLOCK)
            sizes = np.diff(edges, append=change.shape[axis])
            change = np.add.reduceat(change, edges, axis) / sizes.reshape(-1, *[1] * (2 - axis))
        yield frame, float(change.max())
        before = sample


class _Derived(Reader):
    """A known number of frames that come from another video, which is not read to count them."""

    def __init__(
        self, video: VideoSource, count: int, frames: Callable[[], Iterator[np.ndarray]]
    ) -> None:
        self.notices, self.size = Notices(video.name), (video.width, video.height)
        self._count, self._frames = count, frames

    def walk(self) -> Generator[PendingFrame, None, None]:
        numbered = enumerate(self._frames())

        def render(index: int) -> np.ndarray:
            return next(frame for at, frame in numbered if at == index)

        for index in range(self._count):
            yield PendingFrame(functools.partial(render, index))
