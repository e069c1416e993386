"""Picks strides and widths from a frame size and a parameter budget."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from jaxnerv.errors import InputError
from jaxnerv.models.contract import ModelConfig, Size
from jaxnerv.models.stages import shrink

Config = TypeVar("Config", bound=ModelConfig)
_EMBEDDING_WIDTH = 16


def pick_strides(size: Size, *, seed_cells: int) -> tuple[int, ...]:
    """Strides in the papers' pattern (5, 3, then twos) for a seed map of about `seed_cells`."""

    def cost(strides: tuple[int, ...]) -> float:
        factor = math.prod(strides)
        cells = math.prod(shrink(size, factor))
        padding = cells * factor**2 / math.prod(size)
        return abs(math.log(cells / seed_cells)) + 6 * math.log(padding)

    leads: list[tuple[int, ...]] = [(), (3,), (5,), (5, 3)]
    return min((lead + (2,) * twos for lead in leads for twos in range(1, 10)), key=cost)


def halving_widths(first: int, *, stages: int, floor: int) -> tuple[int, ...]:
    """`first`, then half as many channels per stage, down to `floor`."""
    return (first, *(max(first >> stage, floor) for stage in range(1, stages)))


def pick_embedding(size: Size, *, params: int, frames: int) -> dict[str, Any]:
    """Strides and a width for embeddings that take about 15% of the budget."""
    per_frame = 0.15 * params / frames
    # Cells of 20 pixels or more, as the decoder needs several stages.
    cells = max(min(per_frame / _EMBEDDING_WIDTH, math.prod(size) / 400, 32), 4)
    strides = pick_strides(size, seed_cells=round(cells))
    width = round(per_frame / math.prod(shrink(size, math.prod(strides))))
    return {"strides": strides, "embedding_width": min(max(width, 1), _EMBEDDING_WIDTH)}


def fit_budget(make: Callable[[int, int], Config], *, params: int, frames: int = 1) -> Config:
    """The config that stores nearest to `params` values among `make(width, fine)`.

    `width` scales the whole model, with `fine` equal to it. `fine` then moves alone, to close
    the gap that whole channels leave.
    """
    count = cache(lambda width, fine: make(width, fine).count_stored(frames))
    if params < count(1, 1):
        smallest = make(1, 1)
        raise InputError(
            f"A {smallest.name} for {smallest.size[0]}x{smallest.size[1]} frames needs at least "
            f"{count(1, 1):,} parameters, not {params:,}. Raise the budget."
        )

    width = _largest_within(lambda knob: count(knob, knob), params, least=1)
    fine = _largest_within(lambda knob: count(width, knob), params, least=width)
    nearest = [(width, fine), (width, fine + 1), (width + 1, width + 1)]
    return make(*min(nearest, key=lambda knobs: abs(count(*knobs) - params)))


def _largest_within(count: Callable[[int], int], budget: int, *, least: int) -> int:
    """The largest knob whose count is within the budget.

    A count traces the model, so the search interpolates, on roots: counts grow about as squares.
    """
    low, high = least, least + 16
    while count(high) <= budget:
        if count(high) == count(low):  # the knob has nothing left to move
            return low
        low, high = high, 3 * high
    while high - low > 1:
        lower, wanted, upper = map(math.sqrt, (count(low), budget, count(high)))
        guess = low + int((high - low) * (wanted - lower) / (upper - lower))
        guess = min(max(guess, low + 1), high - 1)
        low, high = (guess, high) if count(guess) <= budget else (low, guess)
    return low
