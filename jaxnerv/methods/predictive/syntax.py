"""The small parts of a group's side information, each written and read by one function."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxnerv.format.range_coder import BitCoder
from jaxnerv.layers.motion import CELL
from jaxnerv.methods.predictive.steps import COARSEST, ZONE

ZONE_GRAIN = 6
"""Neighbouring zones' steps differ by multiples of so many indices."""
ZONE_SIDES = (1, 2, 4, 1024)
"""How many zones along each side may share one step."""


ZONE_CELLS = ZONE // CELL
STRONGEST = 5
"""Of the clean-up, in quarters."""


class Slot(NamedTuple):
    """A frame of a group, with the nearest frames on each side that are coded before it."""

    frame: int
    references: tuple[int, ...]

    @property
    def times(self) -> list[int]:
        return [x - self.frame for x in self.references]


def middle(before: int, after: int) -> int:
    return (before + after) // 2


def code_order(side: BitCoder, frames: Sequence[int]) -> list[Slot]:
    """Each frame splits a run of frames not yet coded, and the earlier part is coded first."""
    count, found = len(frames), list[Slot]()
    runs = [(-1, count)]
    while runs:
        before, after = runs.pop()
        if after - before < 2:
            continue
        references = tuple(x for x in (before, after) if 0 <= x < count)
        frame = frames[len(found)]
        if len(references) == 2:
            usual = middle(before, after)
            frame = usual + (after - before > 2 and side.signed("middle", frame - usual))
        elif after < count:
            frame = after - 1 - side.unsigned("distance", after - 1 - frame)
        else:
            frame = before + 1 + side.unsigned("distance", frame - before - 1)
        if not before < frame < after:
            raise ValueError("its frames are out of order")
        found.append(Slot(frame, references))
        runs += [(frame, after), (before, frame)]
    return found


class Steps(NamedTuple):
    """A frame's quantisation steps."""

    base: int
    side: int
    """An index into ZONE_SIDES."""
    offsets: np.ndarray
    """For each square of zones."""

    def zones(self, shape: Sequence[int]) -> np.ndarray:
        rows, columns = (np.arange(x) // ZONE_SIDES[self.side] for x in shape)
        indices = self.base + ZONE_GRAIN * self.offsets[rows[:, None], columns]
        return indices.clip(0, COARSEST).astype(np.int32)


def zone_shape(cells: Sequence[int]) -> list[int]:
    return [-(-x // ZONE_CELLS) for x in cells]


def code_steps(
    side: BitCoder,
    slot: Slot,
    shape: Sequence[int],
    bases: dict[int, int],
    steps: Steps | None = None,
) -> Steps:
    """`bases` keeps the last base of each kind of frame, from which the next is predicted."""
    kind = min(map(abs, slot.times), default=0).bit_length() if len(slot.references) == 2 else 0
    usual = bases.get(kind, bases.get(-1, COARSEST // 2))
    base = usual + side.signed(("base", kind in bases), steps.base - usual if steps else 0)
    if not 0 <= base <= COARSEST:
        raise ValueError("a step is out of range")
    bases[kind] = bases[-1] = base
    index = side.choice(("zone side", min(kind, 3)), len(ZONE_SIDES), steps.side if steps else 0)
    offsets = np.zeros([-(-x // ZONE_SIDES[index]) for x in shape], np.int32)
    if offsets.size > 1:
        offsets = code_grid(side, "zone", steps.offsets if steps else offsets, is_smooth=True)
    return Steps(base, index, offsets)


def code_grid(side: BitCoder, name: object, values: np.ndarray, *, is_smooth: bool) -> np.ndarray:
    """Row by row. Where it is smooth, each value is coded less a guess from those before it."""
    rows = values.tolist()
    for y, x in _places(values.shape):
        left = rows[y][x - 1] if x else rows[y - 1][x] if y else 0
        above = rows[y - 1][x] if y else left
        corner = rows[y - 1][x - 1] if y and x else left
        guess = sorted([left, above, left + above - corner])[1] if is_smooth else 0
        unrest = abs(left - corner) + abs(above - corner) if is_smooth else abs(left) + abs(above)
        rows[y][x] = guess + side.signed((name, min(unrest.bit_length(), 4)), rows[y][x] - guess)
        if abs(rows[y][x]) >= 1 << 20:
            raise ValueError("a value is out of range")
    return np.array(rows, np.int32)


def _places(shape: Sequence[int]) -> Iterator[tuple[int, int]]:
    return ((y, x) for y in range(shape[0]) for x in range(shape[1]))


def code_low_band(side: BitCoder, references: int, low: np.ndarray) -> np.ndarray:
    planes = []
    for plane, values in enumerate(low):
        if side.bit(("low", references, plane), bool(values.any())):
            values = code_grid(
                side, ("low", references, plane > 0), values, is_smooth=not references
            )
        planes.append(values)
    return np.stack(planes).astype(np.int32)


def code_strengths(side: BitCoder, strengths: Iterable[int] = (0, 0, 0)) -> np.ndarray:
    """Of the clean-up, for each plane."""
    return np.array(
        [side.choice(("strength", i > 0), STRONGEST + 1, int(x)) for i, x in enumerate(strengths)],
        np.int32,
    )
