"""Meta-training: MetaNeRV as a job for the shared driver."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxnerv import learn
from jaxnerv.data.clips import ClipSet
from jaxnerv.learn.curriculum import first_frames, visible_frames
from jaxnerv.learn.fitting import warmup_cosine
from jaxnerv.learn.meta import LossFn, PyTree, balanced_rates
from jaxnerv.metanerv import enerv
from jaxnerv.metanerv.config import MetaTrainConfig
from jaxnerv.metanerv.general import cosine_start, general_objective
from jaxnerv.models import ENeRVConfig, ModelConfig
from jaxnerv.models.general import GeneralConfig
from jaxnerv.run.driver import Job

_WARMUP = 0.03


def random_weights(key: Array, model: ModelConfig, *, gain: Any) -> PyTree:
    """The model's initial weights with every kernel scaled by `gain`."""
    return jax.tree.map(lambda x: x * gain if x.ndim > 1 else x, model.init(key))


def meta_objective(settings: MetaTrainConfig) -> LossFn:
    """The function (start, clips) → the outer loss."""
    options = {name: getattr(settings, name) for name in ("first_order", "remat", "unroll")}
    if isinstance(settings.model, GeneralConfig):
        return general_objective(settings.model, **options)
    combine = _mean_log if settings.loss == "mse" else jnp.mean
    return partial(learn.meta_loss, _inner_loss(settings), combine=combine, **options)


def optimiser_of(settings: MetaTrainConfig) -> optax.GradientTransformation:
    """The outer optimiser, with its schedules."""
    schedule = partial(warmup_cosine, steps=settings.steps, warmup=_WARMUP)
    optimiser = learn.meta_optimiser(
        weights=schedule(settings.outer_rate), rates=schedule(settings.log_rate_rate)
    )
    return enerv.slowed(optimiser) if settings.conditioned else optimiser


def meta_job(settings: MetaTrainConfig, clips: ClipSet) -> Job:
    """The job that learns a start from these clips."""

    def draw(step: int, row: int) -> learn.Clip:
        rng = np.random.default_rng([settings.seed, step, row])
        frames = clips.sample(rng, augment=settings.augment)
        if isinstance(settings.model, GeneralConfig):
            return learn.Clip(None, frames, np.ones(len(frames), np.float32))
        return learn.make_clip(settings.model, frames)

    def batch_at(step: int, rows: range) -> learn.Clip:
        ramp = max(round(settings.ramp * settings.steps), 1)
        visible = visible_frames(step, frames=settings.frames, ramp=ramp)
        shown = visible if settings.ramp else settings.frames
        batch = [first_frames(draw(step, row), shown, buckets=settings.buckets) for row in rows]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *batch)

    example = draw(0, 0)

    def init() -> learn.Start:
        key = jax.random.key(settings.seed)
        if isinstance(settings.model, GeneralConfig):
            return cosine_start(key, settings.model, steps=settings.inner_steps)
        model, gain, share = settings.model, settings.init_gain, settings.inner_rate
        if settings.conditioned:
            assert isinstance(model, ENeRVConfig)
            params = enerv.conditioned_weights(key, model, example.inputs, gain=gain)
            rates = enerv.conditioned_rates(_inner_loss(settings), params, example, share=share)
        else:
            params = random_weights(key, model, gain=gain)
            rates = balanced_rates(_inner_loss(settings), params, example, share=share)
        return learn.init_start(params, steps=settings.inner_steps, rate=rates)

    return Job(
        loss_fn=meta_objective(settings),
        optimiser=optimiser_of(settings),
        init=init,
        batch_at=batch_at,
        batch=settings.batch,
        steps=settings.steps,
        loss_name="log MSE" if settings.loss == "mse" else "loss",
    )


def _inner_loss(settings: MetaTrainConfig) -> LossFn:
    return learn.clip_loss(settings.model, loss=settings.inner_loss, chunk=settings.chunk)


def _mean_log(losses: Array) -> Array:
    # Squared errors differ a hundredfold between clips: their plain mean would heed only the worst.
    return jnp.log(losses + 1e-7).mean()
