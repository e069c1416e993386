"""Finds the trade of bits against error at which a segment has a quality or a size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxnerv.methods.predictive.segment_encoder import Outcome

_DECIBEL_TOLERANCE, _SIZE_TOLERANCE = 0.4, 0.02
_ROOM = 0.07  # under a limit, the share by which the size aims lower, and may miss either way
# How much PSNR and the logarithm of size rise with the logarithm of worth, on usual footage.
_DECIBEL_SLOPE, _SIZE_SLOPE = 2.4, 0.55
_USUAL = math.log(5e-5)  # which gives such footage 35 dB in 0.16 bits a pixel
_LEAST, _MOST = math.log(1e-9), math.log(1.0)
_MOST_PASSES, _LONGEST_JUMP = 10, 2.5
_PATIENCE = 5  # passes over a limit, after which the least worth shows whether it can be met
_FLAWLESS = 15  # decibels beyond the aim, as on blank frames, which must not pay for the others


class Aim(NamedTuple):
    """A quality, a size in bytes, or a quality that gives way to a limit in bytes."""

    quality: float | None = None
    size: float | None = None

    def first_guess(self, pixels: int) -> float:
        """The worth, in bits per squared unit."""
        guesses = []
        if self.quality is not None:
            guesses.append(_USUAL + (self.quality - 35) / _DECIBEL_SLOPE)
        if self.size is not None:
            guesses.append(_USUAL + math.log(max(self.size, 1) * 8 / pixels / 0.16) / _SIZE_SLOPE)
        return math.exp(min(max(min(guesses), _LEAST), _MOST))

    def is_over_limit(self, outcome: Outcome) -> bool:
        return self.quality is not None and self.size is not None and outcome.size > self.size

    def excess(self, outcome: Outcome) -> tuple[float, float]:
        """By about how much the logarithm of worth is too high; and that in tolerances."""
        found = []
        if self.quality is not None:
            usual = outcome.psnrs[outcome.psnrs < self.quality + _FLAWLESS]
            over = (usual.mean() if len(usual) else self.quality + _FLAWLESS) - self.quality
            found.append((over / _DECIBEL_SLOPE, over / _DECIBEL_TOLERANCE))
        if self.size is not None:
            room = _ROOM * (self.quality is not None)
            over = math.log(outcome.size / max(self.size, 1)) + room
            found.append((over / _SIZE_SLOPE, over / (room or _SIZE_TOLERANCE)))
        return max(x for x, _ in found), max(x for _, x in found)


def search(
    aim: Aim,
    encode: Callable[[float], Outcome],
    worth: float,
    *,
    tolerance: float = 1,
    passes: int = _MOST_PASSES,
) -> tuple[Outcome, float]:
    """The first outcome within the tolerance, or else the nearest; and the worth to try next."""
    tried: list[tuple[float, float]] = []
    place, best = math.log(worth), None
    for _ in range(passes):
        outcome = encode(math.exp(place))
        excess, miss = aim.excess(outcome)
        is_over_limit = aim.is_over_limit(outcome)
        if best is None or (is_over_limit, abs(miss)) < best[0]:
            best = (is_over_limit, abs(miss)), outcome
        tried.append((place, excess))
        place = min(max(_next_place(tried), _LEAST), _MOST)
        if len(tried) == _PATIENCE and aim.is_over_limit(best[1]):
            place = _LEAST
        is_small_enough = aim.size is None or outcome.size <= aim.size
        is_done = abs(miss) <= tolerance or (np.isinf(outcome.psnrs).all() and is_small_enough)
        if is_done or place == tried[-1][0]:
            break
    assert best is not None
    return best[1], math.exp(place)


def _next_place(tried: list[tuple[float, float]]) -> float:
    """By the secant method, between the nearest trials on both sides once there are such."""
    under, over = [x for x in tried if x[1] < 0], [x for x in tried if x[1] >= 0]
    if under and over:
        (a, low), (b, high) = max(under), min(over)
        return a + (b - a) * min(max(low / (low - high), 0.1), 0.9)
    place, excess, slope = *tried[-1], 1.0
    if len(tried) > 1:
        slope = min(max((excess - tried[-2][1]) / (place - tried[-2][0]), 0.1), 3)
    return place - min(max(excess / slope, -_LONGEST_JUMP * len(tried)), _LONGEST_JUMP * len(tried))
