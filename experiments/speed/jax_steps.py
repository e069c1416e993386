"""Our side of `experiments.speed`: the library's steps, as a user would compile them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxnerv import learn
from jaxnerv.layers.linear import Conv, Dense, Downsample
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.models.contract import ModelConfig
from jaxnerv.run.driver import parallel_step, replicate


class Program:
    """A function with its arguments. The first call compiles it."""

    def __init__(self, function: Any, state: PyTree, batch: PyTree) -> None:
        self.function, self.state, self.batch = function, state, batch

    @cached_property
    def compiled(self) -> Any:
        return self.function.lower(self.state, self.batch).compile()

    def scratch_bytes(self) -> int:
        return self.compiled.memory_analysis().temp_size_in_bytes

    def __call__(self) -> Any:
        return jax.block_until_ready(self.compiled(self.state, self.batch))


class Training(Program):
    """Each call takes a step, and returns its loss and gradient norm."""

    def __call__(self) -> tuple[float, float]:
        self.state, report = super().__call__()
        return float(report.loss), float(report.grad_norm)


def adam_step(loss_fn: LossFn, params: PyTree, clip: learn.Clip, *, rate: float) -> Training:
    optimiser = optax.adam(rate)
    state = jax.jit(partial(learn.init_state, optimiser=optimiser))(params)
    step = jax.jit(partial(learn.train_step, loss_fn, optimiser), donate_argnums=0)
    return Training(step, state, jax.device_put(clip))


def decode(config: ModelConfig, params: PyTree, clip: learn.Clip) -> Program:
    return Program(jax.jit(partial(learn.render, config)), *jax.device_put((params, clip.inputs)))


def meta_step(
    config: ModelConfig,
    params: PyTree,
    frames: np.ndarray,
    *,
    rate: float,
    steps: int,
    unroll: bool,
) -> Training:
    """The driver's step on one device."""
    optimiser = learn.meta_optimiser(weights=1e-3, rates=2e-2)
    first_state = jax.jit(
        lambda params: learn.init_state(learn.init_start(params, steps=steps, rate=rate), optimiser)
    )
    devices = jax.devices("cpu")[:1]
    objective = partial(learn.meta_loss, learn.clip_loss(config), unroll=unroll)
    batch = jax.tree.map(lambda x: x[None, None], learn.make_clip(config, frames))
    state = replicate(first_state(params), devices)
    return Training(parallel_step(objective, optimiser, devices), state, batch)


def in_bfloat16(loss_fn: LossFn) -> LossFn:
    """Products in bfloat16. Biases stay float32, or their gradients would be summed in it."""

    def cast_input(call: Callable[..., Any], arguments: Any, options: Any, context: Any) -> Any:
        if isinstance(context.module, Conv | Dense | Downsample):
            arguments = optax.tree.cast(arguments, jnp.bfloat16)
        return call(*arguments, **options)

    def loss(params: PyTree, clip: PyTree) -> jax.Array:
        with nn.intercept_methods(cast_input):
            kernels = jax.tree.map(lambda x: x.astype(jnp.bfloat16) if x.ndim > 1 else x, params)
            return loss_fn(kernels, clip)

    return loss
