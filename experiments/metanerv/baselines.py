"""A learned start against Adam from random weights, in steps and in seconds."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.common.bench import median_seconds
from experiments.common.result_cache import ResultCache
from jaxnerv import losses
from jaxnerv.data.clips import ClipSet
from jaxnerv.data.datasets import find_clips
from jaxnerv.metanerv.comparison import best_recipe
from jaxnerv.metanerv.fitters import AdamFitter, AdamRecipe, MetaFitter, mean_psnr
from jaxnerv.metanerv.starts import LearnedStart
from jaxnerv.models import MODELS
from jaxnerv.models.table import config_from_dict, config_to_dict
from jaxnerv.run.progress import progress_bar

Rows = list[dict[str, Any]]

_TUNING_CLIPS = 3
_TUNING_STEPS = 27
_ADAM_STEPS = 100
_TIMED_STEPS = 10
_BACKBONES = {"NeRV": "nerv", "E-NeRV": "enerv", "FFNeRV": "ffnerv", "HNeRV": "hnerv"}


def steps_to_match(learned: LearnedStart, folder: Path, *, chunk: int | None = None) -> Rows:
    """How many Adam steps a random start needs to reach the PSNR of the learned steps.

    Adam gets every advantage: its loss, rate, warm-up, momentum and initial scale are searched
    on the scored clips themselves, and it may drop the coarse heads.
    """
    clips, meta = openings(learned, folder), MetaFitter(learned, chunk=chunk)
    target = mean_curve(meta.fit, clips, learned.start.steps)
    rows: Rows = [{"name": "learned start", "psnr": target}]

    one_head = config_from_dict(config_to_dict(learned.model) | {"all_heads": False})
    fitters = {
        "the start's loss": meta.adam,
        "log MSE, one head": AdamFitter(one_head, losses.LOG_MSE, chunk=meta.chunk),
    }
    for name, fitter in fitters.items():
        recipe = _search(fitter, _tuning(clips))
        curve = mean_curve(partial(fitter.from_random, recipe), clips, _ADAM_STEPS)
        matched = [_first_at(curve, goal) for goal in target]
        row = {"name": f"Adam, {name}", "psnr": curve, "steps_to_match": matched[1:]}
        rows.append(row | {"adam": dataclasses.asdict(recipe)})
    return rows


def against_backbones(
    learned: LearnedStart, folder: Path, cache: ResultCache, *, chunk: int | None = None
) -> Rows:
    """Table 1 and figure 6, for models of the start's size. Only the times are measured again.

    Adam is tuned once for `few_steps` and once for the long `psnr`, on the scored clips.
    """
    clips, meta, few = (
        openings(learned, folder),
        MetaFitter(learned, chunk=chunk),
        learned.start.steps,
    )
    target = mean_curve(meta.fit, clips, few)
    seconds = median_seconds(lambda: next(meta.fit(clips[0])))
    rows: Rows = [{"name": "learned start", "few_steps": target, "seconds_to_match": seconds}]
    shape: dict[str, Any] = {"size": learned.model.size, "frames": learned.frames}
    for label, name in _BACKBONES.items():
        model = MODELS[name].solve(params=learned.model.count_params(), **shape)
        fitter = AdamFitter(model, losses.LOG_MSE, chunk=meta.chunk)
        row = cache.once(label, (model, few, *clips), partial(_curves, fitter, clips, few))
        # Both sides draw the clip after every step.
        pictures = fitter.from_random(AdamRecipe(**row["adam"]), clips[0])
        next(pictures)
        seconds = median_seconds(partial(next, pictures), rounds=_TIMED_STEPS)
        steps = _first_at(row["psnr"], target[-1])
        times = {"steps_to_match": steps, "seconds_to_match": steps and steps * seconds}
        rows.append(
            {"name": label, "params": model.count_params(), "step_seconds": seconds} | times | row
        )
    return rows


def plot_curves(rows: Rows, path: Path) -> None:
    """Figure 6, against time."""
    figure = Figure(figsize=(5, 3.2), dpi=110, layout="constrained")
    axes, (learned, *others) = figure.subplots(), rows
    for row in others:
        axes.plot(row["step_seconds"] * np.arange(len(row["psnr"])), row["psnr"], label=row["name"])
    axes.plot(learned["seconds_to_match"], learned["few_steps"][-1], "k*", label=learned["name"])
    axes.set(xlabel="Seconds", ylabel="PSNR, dB")
    axes.legend(frameon=False)
    figure.savefig(path)


def openings(learned: LearnedStart, folder: Path) -> list[np.ndarray]:
    return [x for _, x in ClipSet(find_clips(folder), learned.clip_shape).openings()]


def _curves(fitter: AdamFitter, clips: Sequence[np.ndarray], few: int) -> dict[str, Any]:
    brief, long = best_recipe(fitter, _tuning(clips), steps=few), _search(fitter, _tuning(clips))
    return {
        "few_steps": mean_curve(partial(fitter.from_random, brief), clips, few),
        "psnr": mean_curve(partial(fitter.from_random, long), clips, _ADAM_STEPS),
        "adam": dataclasses.asdict(long),
    }


def _tuning(clips: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    return clips[:: max(len(clips) // _TUNING_CLIPS, 1)][:_TUNING_CLIPS]


def _first_at(curve: Sequence[float], goal: float) -> int | None:
    return next((at for at, x in enumerate(curve) if x >= goal), None)


def _search(fitter: AdamFitter, clips: Sequence[np.ndarray]) -> AdamRecipe:
    """Coordinate descent over Adam's settings, twice round."""
    choices: dict[str, tuple[Any, ...]] = {
        "gain": (1.0, 1.5, 2.0, 2.5, 3.0),
        "rate": (2e-3, 4e-3, 7e-3, 1e-2, 1.5e-2, 2.5e-2, 4e-2),
        "momentum": (0.5, 0.7, 0.8, 0.9),
        "warmup": (1, 3, 6, 12),
    }
    best, scores = AdamRecipe(rate=7e-3, warmup=3, momentum=0.8), {}
    for name in [*choices, *choices]:
        for recipe in (dataclasses.replace(best, **{name: x}) for x in choices[name]):
            if recipe not in scores:
                scores[recipe] = fitter.score(recipe, clips, steps=_TUNING_STEPS)
        best = max(scores, key=scores.__getitem__)
    return best


def mean_curve(
    fit: Callable[..., Any],
    clips: Sequence[np.ndarray],
    steps: int,
    *,
    truths: Sequence[np.ndarray] = (),
) -> list[float]:
    """PSNR by step, against the fitted clips or else against `truths`."""
    curves = []
    with progress_bar("fitting", total=len(clips), unit="clip") as bar:
        for clip, truth in zip(clips, truths or clips, strict=True):
            curves.append([mean_psnr(x, truth) for x in itertools.islice(fit(clip), steps + 1)])
            bar.update()
    return np.mean(curves, 0).round(3).tolist()
