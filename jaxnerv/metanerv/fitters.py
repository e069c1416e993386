"""Fits a clip from a learned or a random start, keeping the picture after every step."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np
import optax

from jaxnerv import learn, metrics
from jaxnerv.learn.meta import PyTree
from jaxnerv.losses import Loss
from jaxnerv.metanerv.memory import chunk_for
from jaxnerv.metanerv.starts import LearnedStart
from jaxnerv.metanerv.training import random_weights
from jaxnerv.models import ModelConfig

ADAM_RATE = 1e-3
WARMUP_STEPS = 10  # a cold Adam undoes part of what the inner steps gained


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdamRecipe:
    """How a random start is drawn and fitted."""

    rate: float
    gain: float = 1.0
    warmup: int = 1
    momentum: float = 0.9


class AdamFitter:
    """Whole-clip Adam steps. Rates are arguments, so trying another compiles nothing."""

    def __init__(self, model: ModelConfig, loss: Loss, *, chunk: int | None = None) -> None:
        self.model = model
        self.loss_fn = learn.clip_loss(model, loss=loss, chunk=chunk)
        self.render = partial(learn.render, model, chunk=chunk or 8)
        self._render = jax.jit(self.render)
        self._step = jax.jit(self._adam_step)
        self._draw = jax.jit(lambda gain: random_weights(jax.random.key(0), model, gain=gain))

    def from_random(self, recipe: AdamRecipe, frames: np.ndarray) -> Iterator[np.ndarray]:
        """The clip as represented after 0, 1, 2... steps, without end."""
        params, clip = self._draw(recipe.gain), learn.make_clip(self.model, frames)
        yield np.asarray(self._render(params, clip.inputs))
        yield from self.from_weights(params, recipe, clip)

    def from_weights(
        self, params: PyTree, recipe: AdamRecipe, clip: learn.Clip
    ) -> Iterator[np.ndarray]:
        """The clip as represented after 1, 2, 3... steps, without end."""
        state = learn.init_state(params, optax.adam(1.0))
        for step in itertools.count(1):
            rate = recipe.rate * min(step / recipe.warmup, 1)
            state = self._step(state, clip, rate, recipe.momentum)
            yield np.asarray(self._render(state.params, clip.inputs))

    def score(self, recipe: AdamRecipe, clips: Sequence[np.ndarray], *, steps: int) -> float:
        """Mean PSNR over the clips after `steps` steps from a random start."""
        ends = (next(itertools.islice(self.from_random(recipe, x), steps, None)) for x in clips)
        return float(np.mean([mean_psnr(*pair) for pair in zip(ends, clips, strict=True)]))

    def _adam_step(
        self, state: learn.TrainState, clip: learn.Clip, rate: float, momentum: float
    ) -> learn.TrainState:
        optimiser = optax.adam(rate, b1=momentum, b2=0.99)
        return learn.train_step(self.loss_fn, optimiser, state, clip)[0]


class MetaFitter:
    """The learned inner steps, then Adam."""

    def __init__(self, learned: LearnedStart, *, chunk: int | None = None) -> None:
        self.learned = learned
        self.chunk = chunk or chunk_for(learned.model, learned.loss, frames=learned.frames)
        self.adam = AdamFitter(learned.model, learned.loss, chunk=self.chunk)
        self._adapt = jax.jit(self._inner_steps)

    def fit(self, frames: np.ndarray, *, adam_rate: float = ADAM_RATE) -> Iterator[np.ndarray]:
        """The clip as represented after 0, 1, 2... steps, without end."""
        clip = learn.make_clip(self.learned.model, frames)
        params, pictures = self._adapt(self.learned.start, clip)
        yield from np.asarray(pictures)
        recipe = AdamRecipe(rate=adam_rate, warmup=WARMUP_STEPS)
        yield from self.adam.from_weights(params, recipe, clip)

    def _inner_steps(self, start: learn.Start, clip: learn.Clip) -> tuple[PyTree, PyTree]:
        picture = partial(self.adam.render, inputs=clip.inputs)
        return learn.adapt(self.adam.loss_fn, start, clip, observe=picture)


def mean_psnr(pictures: np.ndarray, truth: np.ndarray) -> float:
    """PSNR per frame, then averaged."""
    # As whole rows, since loops over three are not vectorised.
    rows = (x.reshape(*x.shape[:-2], 1, -1) for x in (pictures, truth))
    return float(np.mean(np.asarray(_psnr(*rows))))


_psnr = jax.jit(metrics.psnr)
