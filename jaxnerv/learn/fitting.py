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
    """What a model is fitted to, as a pytree with one row for each frame. `make_clip` builds it.

    Examples:
        This hides the last frame from the loss.

        >>> config = models.SIRENConfig(size=(32, 24), widths=(16,))
        >>> clip = learn.make_clip(config, np.zeros((3, 24, 32, 3), np.uint8))
        >>> clip = clip._replace(weights=np.float32([1, 1, 0]))
        >>> clip.frame_weights().tolist()
        [1.0, 1.0, 0.0]
    """

    inputs: PyTree
    """What the model takes for each frame, such as its time."""
    frames: Array | np.ndarray
    """The targets, (time, height, width, 3), as uint8 or as floats in [0, 1]."""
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
    """Pairs a video's frames with the inputs from which this model is to draw them.

    Args:
        config: The model's.
        frames: (time, height, width, 3) at the config's size, as uint8 or as floats in [0, 1].

    Returns:
        A clip in which every frame counts alike.

    Examples:
        >>> config = models.SIRENConfig(size=(32, 24), widths=(16,))
        >>> learn.make_clip(config, np.zeros((4, 24, 32, 3), np.uint8)).inputs.tolist()
        [0.0, 0.25, 0.5, 0.75]
    """
    width, height = config.size
    if frames.shape[1:] != (height, width, 3):
        raise ValueError(f"The model needs frames of {(height, width, 3)}, not {frames.shape[1:]}.")
    # Plain operators leave NumPy frames on the host, where a data loader wants them.
    needs_floats = frames.dtype == np.uint8 and not config.takes_uint8
    inputs = config.inputs(frames / np.float32(255) if needs_floats else frames)
    return Clip(inputs, frames, np.ones(len(frames), np.float32))


def clip_loss(config: ModelConfig, *, loss: Loss = L1_SSIM, chunk: int | None = None) -> LossFn:
    """Makes a model's loss function, in the form that `train_step` and `adapt` take.

    Args:
        config: The model's.
        loss: The error terms. The default is NeRV's equation 2.
        chunk: The frames to compute at a time. They are computed again in each backward pass, so
            that memory does not grow with the clip's length.

    Returns:
        The function (params, clip) → the weighted mean over frames of the loss of all heads.

    Examples:
        >>> config = models.SIRENConfig(size=(32, 24), widths=(16,))
        >>> clip = learn.make_clip(config, np.zeros((4, 24, 32, 3), np.uint8))
        >>> loss_fn = learn.clip_loss(config, loss=losses.MSE)
        >>> loss_fn(config.init(jax.random.key(0)), clip).shape
        ()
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
    """Takes many optimiser steps in one `lax.scan`, without leaving the device.

    Args:
        loss_fn: From `clip_loss`.
        optimiser: Any of optax's.
        state: From `init_state`, or from an earlier call.
        clip: The whole video.
        order: The (steps, batch) indices of the frames for each step, as `frame_order` gives them.

    Returns:
        The last state, and a report whose fields have a row for each step.

    Examples:
        >>> frames = jaxnerv.read_video(jaxnerv.sample_clip(), size=32, frames=slice(4)).frames
        >>> config, optimiser = models.SIRENConfig(size=(32, 24), widths=(16,)), optax.adam(1e-2)
        >>> clip = learn.make_clip(config, frames)
        >>> loss_fn = learn.clip_loss(config, loss=losses.MSE)
        >>> state = learn.init_state(config.init(jax.random.key(0)), optimiser)
        >>> order = learn.frame_order(jax.random.key(1), frames=4, epochs=10)
        >>> state, reports = learn.fit(loss_fn, optimiser, state, clip, order)
        >>> bool(reports.loss[-1] < reports.loss[0])
        True
    """

    def step(state: TrainState, indices: Array) -> tuple[TrainState, StepReport]:
        batch = jax.tree.map(lambda x: jnp.asarray(x)[indices], clip)
        return train_step(loss_fn, optimiser, state, batch)

    return lax.scan(step, state, order)


def frame_order(key: Array, *, frames: int, epochs: int, batch: int = 1) -> Array:
    """Shuffles a video's frames anew for each epoch.

    Args:
        key: For the shuffling.
        frames: How many the video has.
        epochs: The passes over them.
        batch: The frames in a step. If the last step is short, it wraps around.

    Returns:
        The (steps, batch) indices for `fit`.

    Examples:
        >>> learn.frame_order(jax.random.key(0), frames=4, epochs=10, batch=2).shape
        (20, 2)
    """
    shuffled = jax.vmap(lambda key: jax.random.permutation(key, frames))(
        jax.random.split(key, epochs)
    )
    return jnp.resize(shuffled, (-(-frames * epochs // batch), batch))


def render(config: ModelConfig, params: PyTree, inputs: PyTree, *, chunk: int = 1) -> Array:
    """Draws the frames that a model's weights give. They are rounded, so this has no gradient.

    Args:
        config: The model's.
        params: Its weights.
        inputs: A `Clip`'s, or any rows of them.
        chunk: The frames to compute at a time.

    Returns:
        (time, height, width, 3) uint8.

    Examples:
        >>> config = models.SIRENConfig(size=(32, 24), widths=(16,))
        >>> learn.render(config, config.init(jax.random.key(0)), models.frame_times(4)).shape
        (4, 24, 32, 3)
    """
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
    """Makes the NeRV authors' optimiser: Adam with β₁ 0.5, a warm-up of 20% and then a cosine.

    Args:
        steps: The length of the whole fit.
        rate: The peak learning rate. The default suits millions of weights, and small models want
            about ten times as much.

    Examples:
        >>> state = learn.init_state({"w": jnp.ones(3)}, learn.nerv_optimiser(steps=1000))
    """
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
