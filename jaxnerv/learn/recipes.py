"""How a video is fitted: a loss, an optimiser, the schedule of its rate, and its batches."""

import dataclasses
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import optax
from jax import Array, lax

from jaxnerv.learn.constraints import Constraints, constrained_loss
from jaxnerv.learn.fitting import Clip
from jaxnerv.learn.meta import LossFn
from jaxnerv.learn.step import in_bfloat16
from jaxnerv.losses import L1_SSIM, LOG_MSE, MSE, Loss
from jaxnerv.models.contract import ModelConfig, later_field


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """A loss, an optimiser and the schedule of its rate, for a benchmark's `Protocol`.

    It is plain, hashable data, so that it can key a compiled step.

    Examples:
        >>> recipe = learn.Recipe(loss=losses.MSE, method="adam", rate=1, momentum=0.9, warmup=0.5)
        >>> recipe.rate_at(np.array([0, 0.5, 1])).tolist()
        [0.1, 1.0, 0.0]
    """

    loss: Loss
    """The error terms."""
    method: Literal["muon", "adam", "adan"]
    """The optimiser."""
    rate: float
    """The peak learning rate."""
    momentum: float
    """Its β₁."""
    warmup: float
    """The share of the run over which the rate rises from a tenth of its peak."""
    bfloat16: bool = later_field(False)
    """Whether the loss is taken `in_bfloat16`."""

    def optimiser(self, rate: Any) -> optax.GradientTransformation:
        """The optimiser at one moment's rate, which may be traced. Its state is free of it."""
        if self.method == "adam":
            return optax.adam(rate, b1=self.momentum)
        if self.method == "adan":
            # The default eps_root would outweigh the squares of an MSE's gradients.
            return optax.adan(rate, b1=self.momentum, eps_root=0.0)
        matrices = partial(jax.tree.map, as_matrix)
        return optax.contrib.muon(rate, beta=self.momentum, muon_weight_dimension_numbers=matrices)

    def rate_at(self, done: np.ndarray) -> np.ndarray:
        """NeRV's warm-up and cosine, by the share of the run that is done.

        A run against the clock does not know its number of steps beforehand.
        """
        rising = 0.1 + 0.9 * done / self.warmup
        falling = 0.5 + 0.5 * np.cos(np.pi * (done - self.warmup) / (1 - self.warmup))
        return self.rate * np.where(done < self.warmup, rising, falling)

    def samples(self, config: ModelConfig, visible: np.ndarray) -> np.ndarray:
        """(frame, part): which parts of a clip are trained on. A step takes a frame's worth."""
        return np.asarray(visible.reshape(len(visible), -1).any(1, keepdims=True))

    def batch(self, config: ModelConfig, clip: Clip, samples: Array | np.ndarray) -> Clip:
        """What a step trains on, from flat indices into `samples`. NumPy's stay on the host."""
        if isinstance(samples, np.ndarray):
            return jax.tree.map(lambda x: x[samples], clip)
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, samples[0], 1), clip)

    def objective(self, config: ModelConfig, constraints: Constraints, key: Array) -> LossFn:
        """One step's function (params, batch) → loss."""
        return self._at_precision(constrained_loss(config, constraints, loss=self.loss))

    def _at_precision(self, loss_fn: LossFn) -> LossFn:
        return in_bfloat16(loss_fn) if self.bfloat16 else loss_fn


def as_matrix(tensor: Any) -> Any:
    """For Muon, a matrix from all its other axes to its last. A vector goes to Adam."""
    last = tensor.ndim - 1
    return optax.contrib.MuonDimensionNumbers(tuple(range(last)), last) if last > 0 else None


FROM_RANDOM = Recipe(loss=LOG_MSE, method="muon", rate=1.5e-2, momentum=0.9, warmup=0.05)
FROM_START = Recipe(loss=LOG_MSE, method="adam", rate=3e-3, momentum=0.9, warmup=0.1)
NERV_PAPER = Recipe(loss=L1_SSIM, method="adam", rate=5e-4, momentum=0.5, warmup=0.2)
HNERV_PAPER = Recipe(loss=MSE, method="adam", rate=1e-3, momentum=0.9, warmup=0.1)
DNERV_PAPER = dataclasses.replace(HNERV_PAPER, rate=5e-4)
DNERV_ADAN = dataclasses.replace(HNERV_PAPER, method="adan", rate=3e-3, momentum=0.98)
FROM_TOKENS = Recipe(loss=LOG_MSE, method="adam", rate=6e-2, momentum=0.5, warmup=0.05)
