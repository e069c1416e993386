"""Fits a model to one video, whatever the model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxnerv import metrics
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.learn.step import StepReport, TrainState, train_step
from jaxnerv.losses import L1_SSIM, Loss
from jaxnerv.models.contract import Head, ModelConfig, Representation


class Clip(NamedTuple):
    """What a model is fitted to. Every leaf has one row per frame."""

    inputs: PyTree
    frames: Array | np.ndarray
    """uint8, or float in [0, 1]."""
    weights: Array | np.ndarray
    """How much each frame counts; zero hides it. Or (time, height, width): which pixels count."""

    def frame_weights(self) -> Any:
        """How much each frame counts, whichever form `weights` has."""
        return self.weights if self.weights.ndim == 1 else 1.0 * self.weights.any((1, 2))

    def total_loss(self, loss: Loss, heads: Sequence[Head]) -> Array:
        """The weighted sum over frames."""
        visible = None if self.weights.ndim == 1 else self.weights
        return jnp.sum(loss.over_heads(heads, self.frames, visible=visible) * self.frame_weights())


def make_clip(config: ModelConfig, frames: Any) -> Clip:
    """A (time, height, width, 3) video as a `Clip` for this model, every frame counting alike."""
    width, height = config.size
    if frames.shape[1:] != (height, width, 3):
        raise ValueError(f"The model needs frames of {(height, width, 3)}, not {frames.shape[1:]}.")
    # Plain operators leave NumPy frames on the host, where a data loader wants them.
    needs_floats = frames.dtype == np.uint8 and not config.takes_uint8
    inputs = config.inputs(frames / np.float32(255) if needs_floats else frames)
    return Clip(inputs, frames, np.ones(len(frames), np.float32))


def clip_loss(config: ModelConfig, *, loss: Loss = L1_SSIM, chunk: int | None = None) -> LossFn:
    """The function (params, clip) → the weighted mean over frames of the loss of all heads.

    With `chunk`, frames go that many at a time and are recomputed in each backward pass, so that
    memory does not grow with the clip's length.
    """
    model = config.build()

    def total(params: PyTree, clip: Clip) -> Array:
        heads: Any = model.apply({"params": params}, clip.inputs, method=_heads)
        return clip.total_loss(loss, heads)

    def mean(params: PyTree, clip: Clip) -> Array:
        if chunk is None or chunk >= len(clip.weights):
            return total(params, clip) / clip.frame_weights().sum()
        totals = lax.map(partial(jax.checkpoint(total), params), _in_chunks(clip, chunk))
        return totals.sum() / clip.frame_weights().sum()

    return mean


def fit(
    loss_fn: LossFn,
    optimiser: optax.GradientTransformation,
    state: TrainState,
    clip: Clip,
    order: Array,
) -> tuple[TrainState, StepReport]:
    """Takes a step for each row of frame indices in `order`, without leaving the device."""

    def step(state: TrainState, indices: Array) -> tuple[TrainState, StepReport]:
        batch = jax.tree.map(lambda x: jnp.asarray(x)[indices], clip)
        return train_step(loss_fn, optimiser, state, batch)

    return lax.scan(step, state, order)


def frame_order(key: Array, *, frames: int, epochs: int, batch: int = 1) -> Array:
    """Shuffled frame indices for `fit`, (steps, batch); the last batch wraps around if short."""
    shuffled = jax.vmap(lambda key: jax.random.permutation(key, frames))(
        jax.random.split(key, epochs)
    )
    return jnp.resize(shuffled, (-(-frames * epochs // batch), batch))


def render(config: ModelConfig, params: PyTree, inputs: PyTree, *, chunk: int = 1) -> Array:
    """The uint8 frames that the weights give for these inputs, computed `chunk` at a time."""
    count = len(jax.tree.leaves(inputs)[0])

    def some(inputs: PyTree) -> Array:
        frames: Any = config.build().apply({"params": params}, inputs)
        return metrics.to_uint8(frames)

    return lax.collapse(lax.map(some, _rows_of(inputs, min(chunk, count))), 0, 2)[:count]


def warmup_cosine(peak: float, *, steps: int, warmup: float = 0.2) -> optax.Schedule:
    """NeRV's schedule: linear from a tenth of `peak` over the `warmup` share, then cosine."""
    rising = min(round(warmup * steps), steps - 1)
    return optax.warmup_cosine_decay_schedule(0.1 * peak, peak, rising, steps)


def nerv_optimiser(*, steps: int, rate: float = 5e-4) -> optax.GradientTransformation:
    """The NeRV authors' recipe: Adam with β₁ 0.5 on `warmup_cosine`."""
    return optax.adam(warmup_cosine(rate, steps=steps), b1=0.5)


def _heads(model: Representation, inputs: PyTree) -> tuple[Head, ...]:
    return model.heads(model.encode(inputs))


def _rows_of(tree: PyTree, chunk: int) -> PyTree:
    """Splits the leading axis into (chunks, chunk), repeating the last row to fill up."""

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -len(x) % chunk)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(-1, chunk, *x.shape[1:])

    return jax.tree.map(split, tree)


def _in_chunks(clip: Clip, chunk: int) -> Clip:
    padding = [(0, -len(clip.weights) % chunk)] + [(0, 0)] * (clip.weights.ndim - 1)
    weights = jnp.pad(clip.weights, padding)
    return _rows_of(clip._replace(weights=weights), chunk)
