"""A hypernetwork as a job for the shared driver."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import optax

from jaxnerv.cavinr.config import CAVINRTrainConfig
from jaxnerv.data.clips import ClipSet
from jaxnerv.learn.amortised import Examples, muon_for_kernels, reconstruction_loss
from jaxnerv.learn.fitting import warmup_cosine
from jaxnerv.learn.meta import LossFn
from jaxnerv.models.cavinr import CAVINRConfig
from jaxnerv.run.driver import Job
from jaxnerv.run.memory import kept_bytes

_WEIGHT_DECAY = 1e-5
_TOKEN_STEP = 0.1  # the rounding that tokens with a cost are trained to survive


def hypernetwork_job(settings: CAVINRTrainConfig, clips: ClipSet) -> Job:
    """The job that trains the model on these clips."""

    def batch_at(step: int, rows: range) -> Examples:
        # Rows count from 1, since a trailing 0 would not change a seed.
        own = [np.random.default_rng([settings.seed, step, row + 1]) for row in rows]
        drawn = np.stack([clips.sample(rng, augment=settings.augment) for rng in own])
        examples = examples_of(np.random.default_rng([settings.seed, step]), drawn, settings)
        if not settings.token_cost:
            return examples
        noise = [rng.random(settings.model.values, np.float32) - 0.5 for rng in own]
        return examples._replace(noise=np.stack(noise))

    return Job(
        loss_fn=objective_of(settings),
        optimiser=optimiser_of(settings),
        init=lambda: settings.model.init(jax.random.key(settings.seed)),
        batch_at=batch_at,
        batch=settings.batch,
        steps=settings.steps,
    )


def objective_of(settings: CAVINRTrainConfig) -> LossFn:
    model: Any = settings.model
    model = dataclasses.replace(model, block=settings.block) if settings.block else model
    return reconstruction_loss(model, token_cost=settings.token_cost, token_step=_TOKEN_STEP)


def within_memory(settings: CAVINRTrainConfig, memory: float, clips: int) -> CAVINRTrainConfig:
    """With the largest block of queries for so many clips on an accelerator of so many bytes."""
    model = settings.model
    if not (isinstance(model, CAVINRConfig) and model.block_queries) or settings.samples:
        return settings
    pixels = model.clip_frames * math.prod(model.clip_size)
    clip = np.zeros((1, model.clip_frames, *model.clip_size[::-1], 3), np.uint8)
    encoder, whole = (
        kept_bytes(reconstruction_loss(x), model.weight_shapes(), Examples(clip, None))
        for x in (model, dataclasses.replace(model, block_queries=False))
    )
    # Half is left for the weights, the optimiser and the gradients of what is kept.
    share = (memory / 2 / clips - encoder) / max(whole - encoder, 1)
    blocks = math.ceil(1 / max(share, model.block**2 / pixels))
    return dataclasses.replace(settings, block=math.ceil(math.sqrt(pixels / blocks)))


def optimiser_of(settings: CAVINRTrainConfig) -> optax.GradientTransformation:
    rate = warmup_cosine(settings.rate, steps=settings.steps, warmup=settings.warmup)
    if settings.optimiser == "muon":
        return muon_for_kernels(rate)
    return optax.adamw(rate, weight_decay=_WEIGHT_DECAY)


def examples_of(
    rng: np.random.Generator, clips: np.ndarray, settings: CAVINRTrainConfig
) -> Examples:
    """The clips, with the points that the settings ask for."""
    points = None
    if settings.samples:
        pixels = rng.integers(clips.shape[1:4], size=(settings.samples, 3))
        moves = np.clip(rng.normal(0, settings.jitter, pixels.shape), -0.499, 0.499)
        between = rng.random(len(pixels)) < settings.between_frames
        moves[:, 0] = between * rng.uniform(-0.5, 0.5, len(pixels))
        points = np.stack([np.float32(pixels + moves)] * len(clips))
    return Examples(clips, points)
