"""How many Adam steps the `general` model needs from a random start to match the learned three."""

import dataclasses
import itertools
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from einops import rearrange

from jaxnerv import learn
from jaxnerv.losses import MSE
from jaxnerv.metanerv.fitters import mean_psnr
from jaxnerv.metanerv.starts import LearnedStart
from jaxnerv.metanerv.training import random_weights
from jaxnerv.metanerv.whole import fit_group
from jaxnerv.models.general import DECODER, GRIDS
from jaxnerv.video import read_video

_GROUPS = 6
_TUNED_STEPS, _STEPS = 100, (50, 75, 100)
_TUNING_CROP = np.s_[..., 64:160, 96:224, :]
_CHOICES = {
    "grid_rate": (0.4, 0.8, 1.6, 3.2),
    "basis_rate": (0.075, 0.15, 0.3, 0.6),
    "clean_up_rate": (0.003, 0.01, 0.03),
    "gain": (0.1, 0.3, 1.0),
    "momentum": (0.7, 0.8, 0.9),
}


class Recipe(NamedTuple):
    """Adam under a warm-up and a cosine, on the logarithm of each group's squared error."""

    grid_rate: float = 0.8
    basis_rate: float = 0.3
    clean_up_rate: float = 0.01
    gain: float = 0.3
    momentum: float = 0.8


def steps_to_match(learned: LearnedStart, clips: list[Path]) -> list[dict[str, Any]]:
    """On each clip's first groups, and on its first group alone. Adam gets every advantage.

    It has the same motion and importance maps, and fits a decoder to each video, which is not
    counted. Its settings are searched on the first of these very clips, and each run anneals to
    its own end.
    """
    videos = [_groups(clip, learned.frames) for clip in clips]
    reached = [[_learned_psnr(learned, group) for group in groups] for groups in videos]
    crop = videos[0][_TUNING_CROP] if min(videos[0].shape[2:4]) >= 224 else videos[0]
    scores, best = {}, Recipe()
    for name in [*_CHOICES, *list(_CHOICES)[:2]]:
        for recipe in (best._replace(**{name: x}) for x in _CHOICES[name]):
            if recipe not in scores:
                scores[recipe] = fitted_psnr(learned, crop, recipe, _TUNED_STEPS)
        best = max(scores, key=scores.__getitem__)
    rows: list[dict[str, Any]] = []
    for count in (_GROUPS, 1):
        goals = np.array([np.mean(x[:count]) for x in reached])
        rows.append({"name": "learned start", "groups": count, "psnr": goals.mean()})
        for steps in _STEPS:
            ends = np.array([fitted_psnr(learned, x[:count], best, steps) for x in videos])
            row = {"name": f"random start, {steps} steps", "groups": count, "psnr": ends.mean()}
            rows.append(row | {"clips_matched": int((ends >= goals).sum()), "adam": best._asdict()})
    return rows


def fitted_psnr(learned: LearnedStart, groups: np.ndarray, recipe: Recipe, steps: int) -> float:
    """Of (group, time, height, width, 3) frames, fitted with one decoder from a random start."""
    config = dataclasses.replace(learned.model, size=groups.shape[3:1:-1])
    clips = jax.tree.map(lambda *x: jnp.stack(x), *(learn.make_clip(config, x) for x in groups))
    return mean_psnr(np.asarray(_pictures(config, clips, recipe, steps)), groups)


def _groups(clip: Path, length: int) -> np.ndarray:
    frames = read_video(clip, frames=slice(_GROUPS * length)).frames
    length = min(length, len(frames))
    return rearrange(frames[: len(frames) // length * length], "(g t) ... -> g t ...", t=length)


def _learned_psnr(learned: LearnedStart, frames: np.ndarray) -> float:
    by_step = fit_group(learned, frames)[1]
    return mean_psnr(next(itertools.islice(by_step, learned.start.steps, None)), frames)


@partial(jax.jit, static_argnums=0)
def _pictures(config: Any, clips: learn.Clip, recipe: Recipe, steps: jax.Array) -> jax.Array:
    drawn = random_weights(jax.random.key(0), config, gain=recipe.gain)
    grids = jax.tree.map(lambda x: jnp.stack([x] * len(clips.frames)), drawn[GRIDS])
    rates = {name: "basis_rate" if "basis" in name else "clean_up_rate" for name in drawn[DECODER]}

    def adam(rate: float) -> optax.GradientTransformation:
        def schedule(step: Any) -> Any:
            falling = 0.5 + 0.5 * jnp.cos(np.pi * step / steps)
            return rate * jnp.minimum((step + 1) / 5, 1) * falling

        return optax.adam(schedule, b1=recipe.momentum, b2=0.99, eps=1e-12)

    def by_group(function: Any, params: Any) -> Any:
        return jax.lax.map(lambda x: function(params | {GRIDS: x[0]}, x[1]), (params[GRIDS], clips))

    def loss(params: Any, _: None) -> jax.Array:
        return jnp.log(by_group(learn.clip_loss(config, loss=MSE), params) + 1e-8).mean()

    parts = {name: adam(getattr(recipe, name)) for name in ("grid_rate", *rates.values())}
    optimiser = optax.partition(parts, {DECODER: rates, GRIDS: "grid_rate"})
    step = partial(learn.train_step, loss, optimiser)
    first = learn.init_state(drawn | {GRIDS: grids}, optimiser)
    last = jax.lax.fori_loop(0, steps, lambda _, state: step(state, None)[0], first)
    draw = partial(learn.render, config, chunk=config.frames)
    return by_group(lambda params, clip: draw(params, clip.inputs), last.params)
