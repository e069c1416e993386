"""Pruning and rounding inside the loss, so that training makes up for them.

They are arrays rather than settings: one compiled step serves before and after either begins.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.learn.fitting import Clip
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.losses import Loss
from jaxnerv.models.contract import ModelConfig, shared_weights


class Grid(NamedTuple):
    """The values step × (low … high). The fields broadcast against a tensor."""

    step: Any
    low: Any
    high: Any


class Constraints(NamedTuple):
    """What storing will do to a model. The trees follow the decoder's weights, or the codes."""

    kept: PyTree
    """False where a weight is pruned."""
    weight_grids: PyTree
    code_grids: PyTree
    """None for a model that stores no codes."""
    rounding: Any
    """Whether the grids apply."""


def round_through(values: Array, grid: Grid) -> Array:
    """The nearest values of the grid, with the gradient of the identity."""
    rounded = jnp.clip(jnp.round(values / grid.step), grid.low, grid.high) * grid.step
    return lax.stop_gradient(rounded) + (values - lax.stop_gradient(values))


def with_quant_noise(
    key: Array, weights: PyTree, constraints: Constraints, *, share: float
) -> PyTree:
    """The pruned weights, with a random share of them rounded once the grids apply.

    This is Quant-Noise, as HiNeRV uses it. The rounded values get no gradient.
    """
    leaves, tree = jax.tree.flatten(weights)
    ends = np.cumsum([x.size for x in leaves])
    # One draw for all, since each further one takes long to compile.
    drawn = jax.random.bernoulli(key, share, (int(ends[-1]),)) & constraints.rounding

    def noisy(values: Array, kept: Array, grid: Grid, swapped: Array) -> Array:
        values = jnp.where(kept, values, 0)
        rounded = lax.stop_gradient(round_through(values, grid))
        return jnp.where(swapped.reshape(values.shape), rounded, values)

    swaps = jax.tree.unflatten(tree, jnp.split(fence(drawn), ends[:-1]))
    return jax.tree.map(noisy, weights, constraints.kept, constraints.weight_grids, swaps)


def constrained_loss(config: ModelConfig, constraints: Constraints, *, loss: Loss) -> LossFn:
    """The function (params, clip) → the mean loss of the model as it would be stored.

    Heads below the frame's size are left out: they guide meta-learning, and no viewer sees them.
    """
    model = config.build()

    def rounded(values: Array, grid: Grid) -> Array:
        return jnp.where(constraints.rounding, round_through(values, grid), values)

    def mean(params: PyTree, clip: Clip) -> Array:
        decoder = {name: params[name] for name in constraints.kept}
        decoder = jax.tree.map(lambda x, kept: jnp.where(kept, x, 0), decoder, constraints.kept)
        decoder = jax.tree.map(rounded, decoder, constraints.weight_grids)
        codes = model.apply({"params": params}, clip.inputs, method="encode")
        if constraints.code_grids is not None:
            codes = jax.tree.map(rounded, codes, constraints.code_grids)
        decoder |= lax.stop_gradient(shared_weights(params))
        heads: Any = model.apply({"params": decoder}, codes, method="heads")
        full_size = [head for head in heads if head.scale == 1]
        return clip.total_loss(loss, full_size) / clip.frame_weights().sum()

    return mean
