"""Small networks that give each flag's and each coefficient's odds from its context.

They are trained in floating point, and run in integers. Those are held in float32, whose sums are
exact below 2²⁴ in any order, so that the fastest matrix product gives every machine the same odds.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxnerv.format import rans

INPUT_SCALE, HIDDEN_SCALE, WEIGHT_SCALE, LOGIT_SCALE = 16, 64, 256, 4
MOST_HIDDEN = 2047
LOGITS = np.arange(-44, 20)
"""What the 64 tables of a decision stand for, in quarters. 32 tables of sizes follow them."""
SIZE_LOGITS = np.arange(-24, 72, 3)
EVEN_ODDS = int(-LOGITS[0])
LEAST_SIZES = np.array([*range(1, 8), *(x << n for n in range(2, 14) for x in (2, 3))])
"""The first size that each token stands for. Raw bits tell those of one token apart."""
SIZE_BITS = np.log2(np.diff(LEAST_SIZES, append=1 << 15)).astype(np.int64)

Weights = Mapping[str, Any]
Activation = Callable[[Any, int], Any]
"""Takes sums, and how much larger than an activation's scale theirs is in integers."""


def flag_logits(weights: Weights, at: Any, around: Any, activate: Activation) -> Any:
    """Of being flagged, damped, and damped wholly. `at` indexes plane and turn."""
    sums = around @ weights["flag/first"][at] + weights["flag/first_bias"][at]
    return _after_first(weights, "flag", at[0], sums, activate)


def tile_sums(weights: Weights, plane: int, around: Any) -> Any:
    """What a tile's context adds to the first layer for each of its coefficients."""
    return around @ weights["tile"][plane]


def coefficient_logits(
    weights: Weights, at: Any, around: Any, tiles: Any, activate: Activation
) -> Any:
    """Of being non-zero, of being negative, and of being large, in the last axis."""
    sums = around @ weights["signed"][at]
    sums += abs(around) @ weights["unsigned"][at]
    sums += weights["coefficient/first_bias"][at]
    sums = sums.reshape(*sums.shape[:-2], len(tiles), 4, tiles.shape[-1]) + tiles[:, None]
    sums = sums.reshape(*around.shape[:-1], -1)
    return _after_first(weights, "coefficient", at[0], sums, activate)


def _after_first(weights: Weights, name: str, plane: int, sums: Any, activate: Activation) -> Any:
    hidden = activate(sums, INPUT_SCALE * WEIGHT_SCALE // HIDDEN_SCALE)
    sums = hidden @ weights[f"{name}/second"][plane]
    sums += weights[f"{name}/second_bias"][plane]
    hidden = activate(sums, WEIGHT_SCALE)
    return hidden @ weights[f"{name}/last"][plane] + weights[f"{name}/last_bias"][plane]


class EntropyModel:
    """The networks in integers. They give the numbers of rows of `frequencies`."""

    def __init__(self, tensors: Mapping[str, np.ndarray]) -> None:
        self.offsets = tensors["offsets"].astype(np.int64)
        self.tile_offsets = tensors["tile_offsets"].astype(np.int64)
        self.frequencies = tensors["frequencies"].astype(np.int64)
        self.bits = np.log2(rans.TOTAL / np.maximum(self.frequencies, 1)).astype(np.float32)
        self._weights = {name: x.astype(np.float32) for name, x in tensors.items()}

    def flag_tables(self, plane: int, turn: int, around: np.ndarray) -> np.ndarray:
        """(count, 3): for being flagged, damped, and damped wholly."""
        inputs = around.astype(np.float32)
        return _decision(_quarters(flag_logits(self._weights, (plane, turn), inputs, _activate)))

    def tile_sums(self, plane: int, around: np.ndarray) -> np.ndarray:
        return tile_sums(self._weights, plane, around.astype(np.float32))

    def coefficient_tables(
        self, plane: int, turn: int, around: np.ndarray, tiles: np.ndarray
    ) -> np.ndarray:
        """(3, band, count): for being non-zero, for being negative, and for the size's token."""
        inputs = around.astype(np.float32)
        logits = coefficient_logits(self._weights, (plane, turn), inputs, tiles, _activate)
        nonzero, negative, size = np.moveaxis(_quarters(logits), -1, 0)
        size = _within((size - SIZE_LOGITS[0] + 1) // 3, len(SIZE_LOGITS) - 1) + len(LOGITS)
        return np.stack([_decision(nonzero), _decision(negative), size]).astype(np.uint8)


def largest_sum(tensors: Weights) -> int:
    """That any input could bring about."""
    sizes = {name: np.abs(x.astype(np.int64)) for name, x in tensors.items()}
    gains = {name: x.sum(-2).max() for name, x in sizes.items()}
    first = max(gains["flag/first"], gains["signed"] + gains["unsigned"] + gains["tile"])
    later = max(x for name, x in gains.items() if name.endswith(("second", "last")))
    bias = max(x.max() for name, x in sizes.items() if name.endswith("bias"))
    return max(127 * first, MOST_HIDDEN * later) + bias


def _activate(sums: np.ndarray, scale: int) -> np.ndarray:
    sums *= 1 / scale
    return np.floor(sums.clip(0, MOST_HIDDEN, out=sums), out=sums)


def _quarters(logits: np.ndarray) -> np.ndarray:
    scale = HIDDEN_SCALE * WEIGHT_SCALE // LOGIT_SCALE
    return (logits.astype(np.int32) + scale // 2) // scale


def _decision(quarters: np.ndarray) -> np.ndarray:
    return _within(quarters + EVEN_ODDS, len(LOGITS) - 1)


def _within(numbers: np.ndarray, most: int) -> np.ndarray:
    return np.minimum(np.maximum(numbers, 0), most)
