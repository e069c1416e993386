"""How much each cell matters, counting the frames that copy it, and what it had best look like."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL
from jaxnerv.methods.predictive import pictures
from jaxnerv.methods.predictive.flow import looked_up
from jaxnerv.methods.predictive.lookahead import Lookahead, passed_on
from jaxnerv.methods.predictive.planes import block_sums, to_planes
from jaxnerv.methods.predictive.syntax import Slot

_LEAST_COPIES = 3  # with fewer, the gain is not worth the time
_PULL, _PULL_BITS = 0.3, 30.0  # of a copy's weight; and the error, in bits, that halves it
_BLEND_FAVOUR = np.array([1.5, 1, 1.5])[:, None, None]


class Importance:
    """The idea is that of x264's macroblock tree (Garrett-Glaser, 2009)."""

    def __init__(self, lookahead: Lookahead, order: Sequence[Slot], worth: float) -> None:
        self._lookahead, self._worth = lookahead, worth
        shape = [-(-x // CELL) for x in lookahead.frames.shape[1:3]]
        self._weights = {x.frame: np.ones(shape, np.float32) for x in order}
        self._gifts: dict[int, list[tuple[int, np.ndarray]]] = {x.frame: [] for x in order}
        for frame, references in reversed(order[1:]):
            shares, errors = [1.0], lookahead.flows[frame, references[0]].errors
            if len(references) == 2:
                best = (lookahead.blends[frame] * _BLEND_FAVOUR).argmin(0)
                shares, errors = [1 - best / 2, best / 2], lookahead.blends[frame].min(0)
            passed = passed_on(self._weights[frame], errors, worth)
            for reference, share in zip(references, shares, strict=True):
                back = lookahead.flows[reference, frame]
                # A cell that matches far worse the other way is hidden in the later frame.
                expected = 3 * looked_up(errors, back.vectors) + 10 / worth
                gift = (
                    looked_up(share * passed, back.vectors)
                    * expected
                    / np.maximum(back.errors, expected)
                )
                self._weights[reference] += gift
                self._gifts[reference].append((frame, gift.astype(np.float32)))

    def worth(self, frame: int) -> np.ndarray:
        """For each cell, the bits that are worth spending to remove a squared unit of error."""
        return (self._worth * self._weights[frame]).astype(np.float32)

    def target(self, frame: int) -> Array:
        """The frame's planes, moved towards those of the frames that copy them."""
        frames, flows = self._lookahead.frames, self._lookahead.flows
        own = to_planes(frames[frame])
        if len(self._gifts[frame]) < _LEAST_COPIES:
            return own
        sums = np.zeros(own.shape, np.float32), np.ones(own.shape[1:], np.float32)
        for child, gift in self._gifts[frame]:
            shares = np.full((2, *gift.shape), 4, np.int32)
            drawn = pictures.warp(to_planes(frames[child]), flows[frame, child].vectors, shares)
            sums = _pulled(sums, own, drawn, _PULL * gift, self._worth / _PULL_BITS)
        return _moved(own, *sums)


@quick_jit
def _pulled(
    sums: tuple[Array, Array], own: Array, drawn: Array, gift: Array, strictness: float
) -> tuple[Array, Array]:
    difference = fence(drawn[:3] / 4 - own)
    errors = 4 * block_sums(difference[0] ** 2 + difference[1] ** 2 + difference[2] ** 2, 4)
    gift = gift.repeat(2, 0).repeat(2, 1) / (1 + errors * strictness)
    gift = fence(fence(gift.repeat(4, 1)).repeat(4, 0))
    return sums[0] + gift * difference, sums[1] + gift


@quick_jit
def _moved(own: Array, pulls: Array, total: Array) -> Array:
    return jnp.rint(own + pulls / total).astype(jnp.int16)
