"""NeRV's pipeline as stages of a fit: prune, then quantise, then code."""

import dataclasses
import math
from functools import partial
from typing import ClassVar

import jax
import numpy as np

from jaxnerv.fit.training import Fitted, Stage
from jaxnerv.format import records
from jaxnerv.format.quantise import LEAST_BITS, MOST_BITS, span_grid
from jaxnerv.learn.constraints import Constraints, Grid
from jaxnerv.methods.options import Compression
from jaxnerv.methods.weights.prune import magnitude_mask


@dataclasses.dataclass(frozen=True)
class Compressor:
    """Makes a network as small as the options ask."""

    default_depth: ClassVar[float] = 5.0
    pruned_share: ClassVar[float] = 0.6
    """Of the budget that precedes rounding."""

    options: Compression

    def stages(self, *, target_bytes: float | None = None) -> list[Stage]:
        """What `fit_frames` needs in order to end with a network that can be packed."""
        rounding = Stage(1 - self.options.qat, partial(self.rounded, target_bytes=target_bytes))
        pruning = Stage((1 - self.pruned_share) * rounding.begins, self.pruned)
        return [pruning, rounding] if self.options.prune else [rounding]

    def pruned(self, fitted: Fitted) -> Constraints:
        """The constraints with the smallest weights taken out."""
        kept = magnitude_mask(fitted.pruned_weights(), sparsity=self.options.prune)
        return fitted.constraints._replace(kept=kept)

    def rounded(self, fitted: Fitted, *, target_bytes: float | None = None) -> Constraints:
        """The constraints with a grid for each tensor, as fine as `target_bytes` allows."""
        if target_bytes is None:
            return self.at_depth(fitted, self.default_depth)
        low, high = float(LEAST_BITS), float(MOST_BITS)
        for _ in range(10):
            depth = (low + high) / 2
            trial = fitted._replace(constraints=self.at_depth(fitted, depth))
            fits = records.packed_size(trial.quantised()) <= target_bytes
            low, high = (depth, high) if fits else (low, depth)
        return self.at_depth(fitted, low)

    def at_depth(self, fitted: Fitted, depth: float) -> Constraints:
        """Where no bits are set, the largest tensor gets `depth`, and a quarter its size one more.

        That is the best split of a rate if every tensor's relative error does equal harm.
        """
        weights = fitted.pruned_weights()
        largest = max(x.size for x in jax.tree.leaves((weights, fitted.codes)))

        def grid(bits: int | None, values: np.ndarray) -> Grid:
            share = min(depth + math.log(largest / values.size, 4), MOST_BITS)
            return span_grid(values, bits=bits or share, per_channel=self.options.per_channel)

        return fitted.constraints._replace(
            weight_grids=jax.tree.map(partial(grid, self.options.bits), weights),
            code_grids=jax.tree.map(
                partial(grid, self.options.code_bits or self.options.bits), fitted.codes
            ),
            rounding=np.True_,
        )
