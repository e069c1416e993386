"""Spends a budget of steps or seconds in short calls of the device."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

LEAST_TIMED_STEPS = 32
"""Taken even if the deadline has passed, since an untrained network is of no use."""
CALL_STEPS = 128
"""The most in one call. A call also ends at every multiple of it."""

_CALL_SECONDS = 0.5  # short enough for a progress bar and for Ctrl-C


@dataclasses.dataclass(frozen=True, kw_only=True)
class Budget:
    """When fitting ends: after so many steps, at a deadline, or at the earlier."""

    steps: float = math.inf
    deadline: float = math.inf
    """By `time.monotonic`."""
    time_share: float = 1.0
    """How much to use of the time that is left once compiling is over."""

    def __post_init__(self) -> None:
        if min(self.steps, self.deadline) == math.inf:
            raise ValueError("A budget needs steps or a deadline.")


class Call(NamedTuple):
    """Some steps in a row."""

    shares: np.ndarray
    """Of the budget that is spent before each."""
    done: float
    """The same after the last."""
    stride: float
    """What one step spends."""


class Clock:
    """Learns how long a step takes, and plans the calls by that."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._deadline = budget, math.inf
        self._step_seconds: float | None = None
        self.is_started = False

    def start(self) -> None:
        """Once compiling is over."""
        now, budget = time.monotonic(), self._budget
        self._deadline = now + (budget.deadline - now) * budget.time_share
        self.is_started = True

    def next_call(self, *, done: float, steps: int, until: float) -> Call:
        """After so many steps have spent that share, on the way to a larger one."""
        # Until a step has been timed, it is taken to be short, so that the first spends little.
        in_time = (self._deadline - time.monotonic()) / (self._step_seconds or 1e-4)
        left = int(min(self._budget.steps - steps, max(in_time, LEAST_TIMED_STEPS - steps, 0)))
        stride = (1 - done) / max(left, 1)
        remaining = min(math.ceil((until - done) / stride - 1e-6), left)
        brief = math.ceil(_CALL_SECONDS / (self._step_seconds or _CALL_SECONDS))
        count = min(remaining, CALL_STEPS - steps % CALL_STEPS, brief)
        shares = done + stride * np.arange(count + 1)
        if self._deadline == math.inf and math.isclose(done, steps / self._budget.steps):
            # A sum's last digit follows the calls' lengths, and a schedule may jump at a step.
            shares = (steps + np.arange(count + 1)) / self._budget.steps
        after = max(float(shares[-1]), until if count == remaining else 0)
        return Call(shares[:-1], after, stride)

    @contextlib.contextmanager
    def timing(self, call: Call) -> Iterator[None]:
        began = time.monotonic()
        yield
        if len(call.shares):
            latest = max((time.monotonic() - began) / len(call.shares), 1e-6)
            self._step_seconds = (latest + (self._step_seconds or latest)) / 2


def shuffled(seed: Sequence[int], frames: np.ndarray, first: int, count: int) -> np.ndarray:
    """Which of these frames some steps train on. Each epoch's order follows from the seed alone."""
    length = len(frames)
    epochs = range(first // length, (first + count) // length + 1)
    orders = [np.random.default_rng([*seed, x]).permutation(length) for x in epochs]
    return frames[np.concatenate(orders)[first % length :][:count]].astype(np.int32)


def padded(rows: np.ndarray, length: int) -> np.ndarray:
    """With rows of zeros at the end, so that one program serves several lengths."""
    if len(rows) >= length:
        return rows
    return np.pad(rows, [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1))
