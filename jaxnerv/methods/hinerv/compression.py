"""HiNeRV's pruning and quantisation, as stages of a fit."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxnerv.fit.training import Fitted
from jaxnerv.format.quantise import MOST_BITS, up_to_bfloat16
from jaxnerv.learn.constraints import Constraints, Grid
from jaxnerv.methods.weights.compression import Compressor
from jaxnerv.methods.weights.prune import without_lowest
from jaxnerv.models.contract import PyTree, count_values

_LONG_AXIS = 20
_BIAS_BITS = 12  # a sign and the 11 bits of a float16, in which the authors keep biases


@dataclasses.dataclass(frozen=True)
class HiNeRVCompressor(Compressor):
    """`prune` is a share of all the parameters, grids included."""

    default_depth = 6.0
    pruned_share = 60 / 360

    def pruned(self, fitted: Fitted) -> Constraints:
        """Small layers are spared: a weight's score falls with the root of its layer's size."""
        weights = fitted.pruned_weights()

        def score(values: np.ndarray, may_go: bool) -> np.ndarray | None:
            return np.abs(values) / math.sqrt(values.size) if may_go else None

        scores = list(map(score, jax.tree.leaves(weights), jax.tree.leaves(prunable(weights))))
        count = round(self.options.prune * count_values(weights))
        return fitted.constraints._replace(kept=without_lowest(weights, scores, count=count))

    def at_depth(self, fitted: Fitted, depth: float) -> Constraints:
        grids = grids_of(fitted.pruned_weights(), bits=self.options.bits or depth)
        return fitted.constraints._replace(weight_grids=grids, rounding=np.True_)


def prunable(weights: PyTree) -> PyTree:
    """True for each kernel of the stem, the blocks and the head."""

    def may_go(path: Any, _: Any) -> bool:
        return path[-1].key == "kernel" and not path[0].key.startswith("encoding")

    return jax.tree.map_with_path(may_go, weights)


def grids_of(weights: PyTree, *, bits: float) -> PyTree:
    """A grid about zero for each tensor, with a step for each line along its longest axis."""

    def grid(path: Any, values: np.ndarray) -> Grid:
        own = min(max(bits, _BIAS_BITS), MOST_BITS) if values.ndim == 1 else bits
        axes = _longest_axes(path[0].key, values.shape)
        most = np.abs(values).max(axes, keepdims=axes is not None).astype(np.float64)
        step, half = up_to_bfloat16(2 * most / (2**own - 1) + 1e-6), math.ceil(2 ** (own - 1))
        return Grid(*(np.full(most.shape, x, np.float32) for x in (step, -half, half - 1)))

    return jax.tree.map_with_path(grid, weights)


def _longest_axes(layer: str, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """The longest axis in the authors' layout, which flattens some of ours. None if it is short."""
    choices: list[tuple[int, ...]] = [(axis,) for axis in reversed(range(len(shape)))]
    if layer == "base":
        choices = [(0, 1, 2), (3,)]
    elif layer.startswith("local"):
        choices = [(0,), (1, 2, 3)]
    lengths = {axes: math.prod(shape[x] for x in axes) for axes in choices}
    longest = max(lengths, key=lengths.__getitem__)
    return longest if lengths[longest] > _LONG_AXIS and len(shape) > 1 else None
