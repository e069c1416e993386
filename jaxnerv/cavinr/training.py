"""A hypernetwork as a job for the shared driver."""

import jax
import numpy as np
import optax

from jaxnerv.cavinr.config import CAVINRTrainConfig
from jaxnerv.data.clips import ClipSet
from jaxnerv.learn.amortised import Examples, muon_for_kernels, reconstruction_loss
from jaxnerv.learn.fitting import warmup_cosine
from jaxnerv.run.driver import Job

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
        loss_fn=reconstruction_loss(
            settings.model, token_cost=settings.token_cost, token_step=_TOKEN_STEP
        ),
        optimiser=optimiser_of(settings),
        init=lambda: settings.model.init(jax.random.key(settings.seed)),
        batch_at=batch_at,
        batch=settings.batch,
        steps=settings.steps,
    )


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
        moves = rng.normal(0, settings.jitter, pixels.shape).clip(-0.499, 0.499)
        between = rng.random(len(pixels)) < settings.between_frames
        moves[:, 0] = between * rng.uniform(-0.5, 0.5, len(pixels))
        points = np.stack([np.float32(pixels + moves)] * len(clips))
    return Examples(clips, points)
