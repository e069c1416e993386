"""How many Adam steps the `general` model needs from a random start to match the learned three."""

import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxnerv import learn
from jaxnerv.losses import LOG_MSE
from jaxnerv.metanerv.fitters import mean_psnr
from jaxnerv.metanerv.starts import LearnedStart
from jaxnerv.metanerv.training import random_weights
from jaxnerv.metanerv.whole import fit_group
from jaxnerv.models.general import DECODER, GRIDS
from jaxnerv.video import read_video

_TUNED_STEPS, _LONGER_STEPS = 100, 300
_TUNING_CROP = (120, 160)
_CHOICES = {
    "grid_rate": (0.02, 0.05, 0.1, 0.2),
    "basis_rate": (0.03, 0.1, 0.3, 0.6),
    "clean_up_rate": (3e-4, 3e-3, 3e-2),
    "gain": (0.1, 0.3, 1.0),
    "momentum": (0.7, 0.8, 0.9),
}


class Recipe(NamedTuple):
    """Adam under a warm-up and a cosine, on the logarithm of the squared error."""

    grid_rate: float = 0.05
    basis_rate: float = 0.1
    clean_up_rate: float = 3e-3
    gain: float = 0.3
    momentum: float = 0.8


def steps_to_match(learned: LearnedStart, clips: list[Path]) -> list[dict[str, Any]]:
    """On each clip's first group. Adam gets every advantage.

    It has the same motion and importance maps, and a decoder of its own for each group. Its
    settings are searched on the first of these very clips, and each run anneals to its own end.
    """
    groups = [read_video(clip, frames=slice(learned.frames)).frames for clip in clips]
    curves = [[mean_psnr(x, group) for x in _learned_pictures(learned, group)] for group in groups]
    crop = groups[0][:, : _TUNING_CROP[0], : _TUNING_CROP[1]]
    scores, best = {}, Recipe()
    for name in [*_CHOICES, *list(_CHOICES)[:2]]:
        for recipe in (best._replace(**{name: x}) for x in _CHOICES[name]):
            if recipe not in scores:
                scores[recipe] = _fitted(learned, crop, recipe, _TUNED_STEPS)
        best = max(scores, key=scores.__getitem__)
    rows = [{"name": "learned start", "psnr": np.mean(curves, 0).tolist()}]
    for steps in (_TUNED_STEPS, _LONGER_STEPS):
        ends = [_fitted(learned, group, best, steps) for group in groups]
        matched = sum(end >= curve[-1] for end, curve in zip(ends, curves, strict=True))
        row = {"name": f"random start, {steps} steps", "psnr": float(np.mean(ends))}
        rows.append(row | {"clips_matched": matched, "adam": best._asdict()})
    return rows


def _learned_pictures(learned: LearnedStart, frames: np.ndarray) -> Iterator[np.ndarray]:
    return itertools.islice(fit_group(learned, frames)[1], 1, learned.start.steps + 1)


def _fitted(learned: LearnedStart, frames: np.ndarray, recipe: Recipe, steps: int) -> float:
    config = dataclasses.replace(learned.model, size=frames.shape[2:0:-1])
    pictures = _pictures(config, learn.make_clip(config, frames), recipe, steps)
    return mean_psnr(np.asarray(pictures), frames)


@partial(jax.jit, static_argnums=0)
def _pictures(config: Any, clip: learn.Clip, recipe: Recipe, steps: jax.Array) -> jax.Array:
    params = random_weights(jax.random.key(0), config, gain=recipe.gain)
    rates = {name: "basis_rate" if "basis" in name else "clean_up_rate" for name in params[DECODER]}

    def adam(rate: float) -> optax.GradientTransformation:
        def schedule(step: Any) -> Any:
            falling = 0.5 + 0.5 * jax.numpy.cos(np.pi * step / steps)
            return rate * jax.numpy.minimum((step + 1) / 5, 1) * falling

        return optax.adam(schedule, b1=recipe.momentum, b2=0.99, eps=1e-12)

    groups = {name: adam(getattr(recipe, name)) for name in ("grid_rate", *rates.values())}
    optimiser = optax.partition(groups, {DECODER: rates, GRIDS: "grid_rate"})
    step = partial(learn.train_step, learn.clip_loss(config, loss=LOG_MSE), optimiser)
    first = learn.init_state(params, optimiser)
    last = jax.lax.fori_loop(0, steps, lambda _, state: step(state, clip)[0], first)
    return learn.render(config, last.params, clip.inputs, chunk=config.frames)
