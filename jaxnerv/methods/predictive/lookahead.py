"""What the source frames say before any is coded: where scenes cut, and in what order to go."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxnerv.methods.predictive import flow, matching
from jaxnerv.methods.predictive.edits import HALF
from jaxnerv.methods.predictive.flow import Flow, Pyramid
from jaxnerv.methods.predictive.matching import cell_bits, errors_by_share
from jaxnerv.methods.predictive.planes import to_planes
from jaxnerv.methods.predictive.syntax import Slot, middle

_LONGEST_SPAN = 64
_MARGIN = 0.98  # of two runs' bits, what one long run may take: the estimate flatters long ones
_HOPELESS = 1.1  # the same, beyond which no still longer run is tried
_HORIZON = 16  # frames
_LEAK = 50.0  # bits' worth of error at which a cell passes on half its weight
_CUT_WORTH = 1e-4  # cuts are judged at about 35 dB, whatever the quality
_CUT_SHARE, _CUT_JUMP = 0.75, 1.6  # of a frame's cost alone, and of its calmer neighbour's


class _Run(NamedTuple):
    """The best way found to code the frames after one, up to another."""

    anchors: list[int]
    """The frames that are drawn from one side only."""
    bits: float
    inner_bits: float
    gifts: np.ndarray | None
    """How much the frames between add to each end's weight. None unless one anchor may do."""


class Lookahead:
    """Flows between frames, and the groups and orders that follow from them."""

    def __init__(self, frames: np.ndarray, worth: float, tick: Callable[[], None]) -> None:
        """`worth` is a first guess, in bits per squared unit. `tick` is called twice a frame."""
        self.frames, self._worth, self._tick = frames, worth, tick
        self.flows: dict[tuple[int, int], Flow] = {}
        """From the first frame's cells into the second."""
        self.blends: dict[int, np.ndarray] = {}
        """For a run's middle frame, its errors from the first end, from both, and from the last."""
        self._contrast: list[np.ndarray] = []
        starts = self._find_cuts()
        self.orders = [self._order(a, b - 1) for a, b in itertools.pairwise([*starts, len(frames)])]
        """For each group."""

    def bits(self, slot: Slot, worth: np.ndarray) -> float:
        """A rough cost of a frame, above zero, to be compared only with others."""
        errors = self._contrast[slot.frame]
        if len(slot.references) == 1:
            errors = np.minimum(errors, self.flows[slot.frame, slot.references[0]].errors)
        elif slot.references:
            errors = np.minimum(errors, self.blends[slot.frame].min(0))
        return 1 + float(cell_bits(errors, worth).sum())

    def _pyramid(self, index: int) -> Pyramid:
        return Pyramid(to_planes(self.frames[index])[0])

    def _find_cuts(self) -> list[int]:
        drawn, alone, before = [np.inf], [], None
        for index in range(len(self.frames)):
            pyramid = self._pyramid(index)
            self._contrast.append(pyramid.contrast)
            alone.append(cut_bits(self._contrast[-1]))
            if before is not None:
                self.flows[index, index - 1] = found = flow.find_flow(pyramid, before)
                drawn.append(cut_bits(found.errors))
            before = pyramid
            self._tick()
        drawn.append(np.inf)
        is_black = [not x.any() for x in self.frames]
        cuts = [
            x
            for x in range(1, len(self.frames))
            if is_black[x] != is_black[x - 1]
            or is_cut(drawn[x], alone[x], calmer=min(drawn[x - 1], drawn[x + 1]))
        ]
        return [0, *cuts]

    def _order(self, a: int, b: int) -> list[Slot]:
        """The key frame is in the middle, where the most frames are near it."""
        self._tick()
        chain = [a, *self._best(a, b, self._pyramid(a), self._pyramid(b)).anchors] if b > a else [a]
        return order_of(chain, int(np.abs(np.subtract(chain, (a + b) / 2)).argmin()))

    def _best(self, a: int, b: int, first: Pyramid, last: Pyramid) -> _Run:
        flows = self.flows
        if b == a + 1:
            flows[a, b] = flow.refine_flow(first, last, flow.inverted(flows[b, a].vectors))
            self._tick()
            gifts = np.zeros((2, *self._contrast[a].shape), np.float32)
            return _Run([b], self._anchor_bits(a, b, gifts), 0, gifts)
        m = middle(a, b)
        between = self._pyramid(m)
        left, right = self._best(a, m, first, between), self._best(m, b, between, last)
        chain = _Run(left.anchors + right.anchors, left.bits + right.bits, 0, None)
        if left.gifts is None or right.gifts is None or b - a > _LONGEST_SPAN:
            return chain
        for p, q, start, end in ((a, b, first, last), (b, a, last, first)):
            guess = flow.chained(flows[p, m].vectors, flows[m, q].vectors)
            flows[p, q] = flow.refine_flow(start, end, guess)
        self.blends[m] = _blend_errors(between, [first, last], [flows[m, a], flows[m, b]])
        errors, weights = self.blends[m].min(0), 1 + left.gifts[1] + right.gifts[0]
        inner = left.inner_bits + right.inner_bits + self._bits(m, errors, weights)
        gifts = (
            np.stack([left.gifts[0], right.gifts[1]]) + passed_on(weights, errors, self._worth) / 2
        )
        bits = inner + self._anchor_bits(a, b, gifts)
        if bits <= chain.bits * _MARGIN:
            return _Run([b], bits, inner, gifts)
        return chain._replace(
            inner_bits=inner, gifts=gifts if bits < _HOPELESS * chain.bits else None
        )

    def _anchor_bits(self, a: int, b: int, gifts: np.ndarray) -> float:
        """As if runs like this one went on after it."""
        errors, weights = self.flows[b, a].errors, 1 + gifts.sum(0)
        for _ in range(max(_HORIZON // (b - a), 1)):
            weights = 1 + gifts.sum(0) + passed_on(weights, errors, self._worth)
        return self._bits(b, errors, weights)

    def _bits(self, frame: int, errors: np.ndarray, weights: np.ndarray | float) -> float:
        errors = np.minimum(errors, self._contrast[frame])
        return float(cell_bits(errors, self._worth * weights).sum())


def cut_bits(errors: np.ndarray) -> float:
    """What a mean cell with these errors costs, as `is_cut` wants it."""
    return cell_bits(errors, _CUT_WORTH).mean()


def is_cut(drawn: float, alone: float, *, calmer: float) -> bool:
    """From a frame's cost with the one before and without, and the cheaper neighbour's with."""
    is_sudden = drawn > _CUT_JUMP * calmer or calmer == np.inf
    return is_sudden and drawn > _CUT_SHARE * alone + 1


def passed_on(weights: np.ndarray, errors: np.ndarray, worth: float) -> np.ndarray:
    """How much of a cell's weight goes to its references: less, the more it differs from them."""
    return 1 / (1 / weights + errors * worth / _LEAK)


def _blend_errors(frame: Pyramid, references: list[Pyramid], flows: list[Flow]) -> np.ndarray:
    which, corners = frame.levels[0]
    ends = [(corners + x.vectors).clip(0, corners[-1, -1] + corners[0, 0]) for x in flows]
    places = np.concatenate([*ends, np.full((*which.shape, 1), HALF)], -1).reshape(-1, 5)
    copies = [x.copies for x in references]
    sums = matching.compare(frame.cells, copies, which.ravel(), places, slopes=True)
    return np.maximum(errors_by_share(sums, places[:, 4]), 0).reshape(3, *which.shape)


def order_of(chain: list[int], key: int) -> list[Slot]:
    """`chain[key]` stands alone, the chain leads away from it, and the other frames fill in."""

    def between(a: int, b: int) -> list[Slot]:
        m = middle(a, b)
        return [Slot(m, (a, b)), *between(a, m), *between(m, b)] if b - a > 1 else []

    order = [Slot(chain[key], ())]
    order += [Slot(chain[x], (chain[x + 1],)) for x in reversed(range(key))]
    for index, (a, b) in enumerate(itertools.pairwise(chain)):
        order += [Slot(b, (a,))] * (index >= key) + between(a, b)
    return order
