"""MAML with learned rates (Meta-SGD), for any loss function and any pytree of weights.

A `loss_fn(params, task)` returns a scalar. The meta-gradient is `jax.grad` of `meta_loss` with
respect to the start; nothing here knows about video.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

PyTree = Any
LossFn = Callable[[PyTree, PyTree], Array]


class Start(NamedTuple):
    """A learned starting point: weights, and how fast each moves in each inner step.

    The rate of a weight in step i is exp(log_rate + log_factor[i]). Logarithms keep rates positive
    and let them travel the orders of magnitude that they need to.

    Examples:
        >>> start = learn.init_start({"w": jnp.zeros((5, 2))}, steps=3)
        >>> start.log_rates["w"].shape, start.log_factors["w"].shape
        ((5, 2), (3,))
    """

    params: PyTree
    """The weights from which every task begins."""
    log_rates: PyTree
    """One value per weight."""
    log_factors: PyTree
    """One value per tensor and inner step."""

    @property
    def steps(self) -> int:
        """The number of inner steps."""
        return jax.tree.leaves(self.log_factors)[0].shape[0]


def init_start(params: PyTree, *, steps: int = 3, rate: float | PyTree = 0.05) -> Start:
    """Makes a start that has learned nothing yet.

    Args:
        params: Any pytree of weights.
        steps: The number of inner steps.
        rate: Their first learning rate: one number, or a tree of them that is a prefix of `params`.

    Examples:
        >>> learn.init_start({"w": jnp.zeros(2)}, steps=5, rate=0.1).steps
        5
    """

    def fill(value: float, branch: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.full(x.shape, jnp.log(value), x.dtype), branch)

    factors = jax.tree.map(lambda x: jnp.zeros(steps, x.dtype), params)
    return Start(params, jax.tree.map(fill, rate, params), factors)


def balanced_rates(loss_fn: LossFn, params: PyTree, task: PyTree, *, share: float) -> PyTree:
    """A rate per tensor, at which each would remove as much loss, and all together `share` of it.

    Good rates differ by orders of magnitude between layers, models and losses. These are a first
    guess that follows such changes without tuning. They shrink together if a step would move some
    tensor by over 30% of its norm, where the gradient no longer says what happens. A tensor
    with no gradient yet gets the least of the rates.

    Args:
        loss_fn: A function (params, task) → scalar.
        params: The first weights.
        task: One that is typical.
        share: The part of the loss that a step should remove, such as 0.05.

    Returns:
        A tree of scalars, for the `rate` of `init_start`.

    Examples:
        >>> loss_fn = lambda w, task: (10 * w["steep"] + w["flat"] - task) ** 2
        >>> params = {"steep": jnp.float32(1), "flat": jnp.float32(1)}
        >>> rates = learn.balanced_rates(loss_fn, params, 10.0, share=0.05)
        >>> round(float(rates["flat"] / rates["steep"]))
        100
    """
    loss, grads = jax.value_and_grad(loss_fn)(params, task)
    squares = jax.tree.map(lambda g: jnp.sum(g * g), grads)
    leaves = jax.tree.leaves(squares)
    floor, steepest = 1e-6 * sum(leaves), jnp.stack(leaves).max()

    def rate(square: Array) -> Array:
        # Behind a layer of zeros there is no gradient yet, and there will be after one step.
        square = jnp.where(square > 1e-3 * floor, square + floor, steepest)
        return jnp.where(square > 0, share * jnp.abs(loss) / (len(leaves) * square), share)

    rates = jax.tree.map(rate, squares)

    def relative_move(x: Array, square: Array, rate: Array) -> Array:
        return rate * jnp.sqrt(square / jnp.sum(x * x + 1e-4))  # a tensor may start at zero

    largest = jnp.stack(jax.tree.leaves(jax.tree.map(relative_move, params, squares, rates))).max()
    return optax.tree.scale(jnp.minimum(0.3 / largest, 1), rates)


def adapt(
    loss_fn: LossFn,
    start: Start,
    task: PyTree,
    *,
    first_order: bool = False,
    remat: bool = False,
    unroll: bool = False,
    observe: Callable[[PyTree], PyTree] | None = None,
    has_aux: bool = False,
) -> tuple[PyTree, PyTree]:
    """Fits one task from a start: the inner loop of MetaNeRV's algorithm 1.

    Each step subtracts from every weight its gradient times its own learned rate.

    Args:
        loss_fn: A function (params, task) → scalar.
        start: The weights and their rates.
        task: Any pytree that `loss_fn` takes, such as a `Clip`.
        first_order: Treats inner gradients as constants when this function is differentiated.
        remat: Recomputes each step in the backward pass instead of storing its activations.
        unroll: Compiles each step separately, which takes longer and runs faster.
        observe: A function of the weights, to be recorded in place of the loss.
        has_aux: Says that `loss_fn` returns a pair, whose second part is recorded in place of the
            loss. It spares the second forward pass that `observe` may take.

    Returns:
        The fitted weights, and the (steps + 1,) losses before the first step and after each.

    Examples:
        >>> loss_fn = lambda w, target: (w - target) ** 2
        >>> start = learn.init_start(jnp.float32(0), steps=3, rate=0.25)
        >>> fitted, errors = learn.adapt(loss_fn, start, 8.0)
        >>> errors.round().tolist()
        [64.0, 16.0, 4.0, 1.0]
    """
    rates = jax.tree.map(jnp.exp, start.log_rates)

    paired: Any = loss_fn if has_aux else lambda *x: (loss_fn(*x), None)

    def record(params: PyTree, loss: Array, aux: PyTree) -> PyTree:
        return observe(params) if observe else aux if has_aux else loss

    def step(params: PyTree, factors: PyTree) -> tuple[PyTree, PyTree]:
        (loss, aux), grads = jax.value_and_grad(paired, has_aux=True)(
            lax.stop_gradient(params) if first_order else params, task
        )
        if not (observe or has_aux):
            # The loss's derivative for the weights is the gradient at hand. That for the task, and
            # for what `loss_fn` closes over, takes another pass, which is dropped unless needed.
            rest = loss_fn(lax.stop_gradient(params), task)
            loss = _with_gradient(lax.stop_gradient(loss), params, grads, rest)
        moved = jax.tree.map(lambda x, g, r, f: x - f * r * g, params, grads, rates, factors)
        return moved, record(params, loss, aux)

    params, records = lax.scan(
        jax.checkpoint(step, prevent_cse=unroll) if remat else step,
        start.params,
        jax.tree.map(jnp.exp, start.log_factors),
        unroll=unroll,
    )
    last = observe(params) if observe else record(params, *paired(params, task))
    return params, jax.tree.map(lambda xs, x: jnp.concatenate([xs, x[None]]), records, last)


@jax.custom_jvp
def _with_gradient(value: Array, params: PyTree, grads: PyTree, rest: Array) -> Array:
    return value


@_with_gradient.defjvp
def _with_gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = optax.tree.vdot(primals[2], tangents[1]).astype(primals[0].dtype)
    return _with_gradient(*primals), slope + tangents[3]


def meta_loss(
    loss_fn: LossFn,
    start: Start,
    tasks: PyTree,
    *,
    first_order: bool = False,
    remat: bool = False,
    unroll: bool = False,
    combine: Callable[[Array], Array] = jnp.mean,
) -> Array:
    """Scores a start by how well tasks fit from it. Its gradient is MAML's meta-gradient.

    Descending it is the outer loop of MetaNeRV's equations 1 and 2.

    Args:
        loss_fn: A function (params, task) → scalar.
        start: What is being learned.
        tasks: A pytree whose leaves have one row for each task.
        first_order: Leaves out the second derivatives, which is faster but learns less.
        remat: Recomputes the inner steps in the backward pass, to save memory.
        unroll: Compiles each inner step separately.
        combine: Makes one number of a task's (steps,) losses after each step.

    Returns:
        The mean of that number over the tasks.

    Examples:
        The gradient says to move the start towards the tasks.

        >>> loss_fn = lambda w, target: (w - target) ** 2
        >>> start, tasks = learn.init_start(jnp.float32(0)), jnp.array([7.0, 9.0])
        >>> bool(jax.grad(partial(learn.meta_loss, loss_fn))(start, tasks).params < 0)
        True
    """

    def one(task: PyTree) -> Array:
        _, losses = adapt(loss_fn, start, task, first_order=first_order, remat=remat, unroll=unroll)
        return combine(losses[1:])

    if len(jax.tree.leaves(tasks)[0]) == 1:  # a batch axis of one only slows XLA's CPU kernels
        return one(jax.tree.map(lambda x: x[0], tasks))
    return jax.vmap(one)(tasks).mean()


def meta_optimiser(
    *, weights: optax.ScalarOrSchedule, rates: optax.ScalarOrSchedule, clip: float = 1.0
) -> optax.GradientTransformation:
    """Makes the outer optimiser: Adam, with one rate for a start's weights and one for its rates.

    Args:
        weights: The learning rate or schedule for `Start.params`.
        rates: That for the logarithms of the inner rates, which can be about ten times as high.
        clip: The largest norm of the whole gradient.

    Examples:
        >>> optimiser = learn.meta_optimiser(weights=3e-3, rates=3e-2)
        >>> state = learn.init_state(learn.init_start({"w": jnp.zeros(2)}), optimiser)
    """
    groups = {
        "weights": optax.adam(weights, b2=0.99),
        "rates": optax.adam(rates, b2=0.99, eps=1e-12),
    }
    return optax.chain(
        optax.clip_by_global_norm(clip), optax.partition(groups, Start("weights", "rates", "rates"))
    )
