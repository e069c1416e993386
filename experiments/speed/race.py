"""Times contenders in turns, so that a machine's changing speed falls on all alike."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

_log = logging.getLogger("jaxnerv.experiments")

Work = Callable[[], Any]


class Timing(NamedTuple):
    first_call: float
    scratch_bytes: int
    seconds: list[float]


def race(
    contenders: Mapping[str, Work],
    *,
    rounds: int,
    calls_per_turn: int,
    scratch_bytes: Callable[[Work], int],
) -> dict[str, Timing]:
    """Checks that all give the answer of the first, and then times them."""
    timings, truth = {}, None
    for name, work in contenders.items():
        _log.info("  %s", name)
        first_call, answer = _timed(work)
        answer = np.array(list(answer)) if isinstance(answer, Iterator) else np.asarray(answer)
        truth = answer if truth is None else truth
        if not _agree(answer, truth, roughly="bfloat16" in name):
            raise RuntimeError(f"{name} computes {answer}, where the first contender has {truth}.")
        timings[name] = Timing(first_call, scratch_bytes(work), [])
    for _ in range(rounds):
        for name, work in contenders.items():
            if calls_per_turn > 1:
                work()  # untimed: the last contender's threads still spin, and caches are cold
            timings[name].seconds.extend(_timed(work)[0] for _ in range(calls_per_turn))
    return timings


def _agree(answer: np.ndarray, truth: np.ndarray, *, roughly: bool) -> bool:
    if truth.dtype == np.uint8:
        return bool(np.abs(answer.astype(int) - truth).max() <= 1)
    return np.allclose(answer, truth, rtol=0.1 if roughly else 1e-3, atol=0)


def _timed(work: Work) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = work()
    return time.perf_counter() - began, answer
