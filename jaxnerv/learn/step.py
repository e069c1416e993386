"""One optimiser step, shared by fitting and meta-learning."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxnerv.layers.cpu.fusion import branched, fence
from jaxnerv.layers.cpu.primitives import BFLOAT16
from jaxnerv.layers.cpu.strips import placed
from jaxnerv.learn.meta import LossFn, PyTree

_LARGE_WEIGHT = 2**14


class TrainState(NamedTuple):
    """Everything that a run needs in order to continue.

    Examples:
        >>> params, moments = learn.init_state({"w": jnp.ones(3)}, optax.adam(1e-3))
        >>> learn.TrainState(params, moments).params["w"].shape
        (3,)
    """

    params: PyTree
    """The weights, or in meta-learning a whole `Start`."""
    optimiser: optax.OptState
    """The optimiser's state."""


class StepReport(NamedTuple):
    """What happened in one step. Each field is a scalar.

    Examples:
        >>> state = learn.init_state(jnp.float32(1), sgd := optax.sgd(0.1))
        >>> state, report = learn.train_step(jnp.multiply, sgd, state, jnp.nan)
        >>> bool(report.skipped), float(state.params)
        (True, 1.0)
    """

    loss: Array
    """The loss before the step."""
    grad_norm: Array
    """The Euclidean norm of the whole gradient."""
    skipped: Array
    """Whether the loss or gradient was not finite, so that the state stayed as it was."""


def init_state(params: PyTree, optimiser: optax.GradientTransformation) -> TrainState:
    """Makes the state before the first step.

    Args:
        params: Any pytree of weights.
        optimiser: The one that `train_step` will be given.

    Examples:
        >>> learn.init_state({"w": jnp.ones(3)}, optax.adam(1e-3)).params["w"].tolist()
        [1.0, 1.0, 1.0]
    """
    return TrainState(params, optimiser.init(params))


def in_bfloat16(loss_fn: LossFn) -> LossFn:
    """The same loss, whose convolutions take and give bfloat16, in its derivatives too.

    The weights, and all that lies between the convolutions, stay float32. It is meant for GPUs
    and TPUs: a CPU rounds alike, but gains no speed.

    Args:
        loss_fn: A function (params, batch) → loss, of a model that is made of jaxnerv's layers.

    Examples:
        >>> loss_fn = learn.in_bfloat16(learn.clip_loss(models.PRESETS["nerv-s"]))
    """

    def rounded(params: PyTree, batch: PyTree) -> Array:
        with jax.default_matmul_precision(BFLOAT16):
            return loss_fn(params, batch)

    return rounded


def train_step(
    loss_fn: LossFn,
    optimiser: optax.GradientTransformation,
    state: TrainState,
    batch: PyTree,
    *,
    axis_name: Hashable | None = None,
) -> tuple[TrainState, StepReport]:
    """Takes one optimiser step on any loss. A step whose loss or gradient is not finite is skipped.

    Args:
        loss_fn: A function (params, batch) → scalar.
        optimiser: Any of optax's.
        state: From `init_state`, or from the step before.
        batch: Any pytree that `loss_fn` takes.
        axis_name: Under `jax.pmap`, the axis over which to average the loss and the gradient.

    Returns:
        The new state, and a report of the step.

    Examples:
        >>> loss_fn, sgd = lambda w, target: (w - target) ** 2, optax.sgd(0.25)
        >>> step = jax.jit(partial(learn.train_step, loss_fn, sgd))
        >>> state, report = step(learn.init_state(jnp.float32(0), sgd), 4.0)
        >>> float(state.params), float(report.loss)
        (2.0, 16.0)
    """
    loss, grads = jax.value_and_grad(loss_fn)(state.params, batch)
    if axis_name is not None:
        loss, grads = lax.pmean((loss, grads), axis_name)
    grads = placed(grads)
    norm = optax.tree.norm(grads)
    finite = jnp.isfinite(loss) & jnp.isfinite(norm)

    def moved(is_sound: Array) -> TrainState:
        updates, moments = optimiser.update(grads, state.optimiser, state.params)
        # A loop that also overwrote the weight would not be vectorised.
        updates = jax.tree.map(lambda x: fence(x) if jnp.size(x) >= _LARGE_WEIGHT else x, updates)
        after = TrainState(optax.apply_updates(state.params, updates), moments)
        return optax.tree.where(is_sound, after, state)

    return branched(moved, finite), StepReport(loss, norm, ~finite)
