"""The measurements behind docs/metanerv.md."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.common.bench import compiled_bytes
from jaxnerv import learn, losses
from jaxnerv.data.clips import ClipSet
from jaxnerv.data.datasets import find_clips
from jaxnerv.metanerv.comparison import compare_starts
from jaxnerv.metanerv.config import MetaTrainConfig
from jaxnerv.metanerv.fitters import AdamFitter, AdamRecipe, MetaFitter, mean_psnr
from jaxnerv.metanerv.starts import LearnedStart, load_start
from jaxnerv.metanerv.training import meta_objective, optimiser_of
from jaxnerv.models.table import config_from_dict, config_to_dict
from jaxnerv.run.logs import read_log
from jaxnerv.run.progress import progress_bar

Rows = list[dict[str, Any]]

_TUNING_CLIPS = 3
_TUNING_STEPS = 27
_ADAM_STEPS = 100


def guidance_ablation(train: Callable[..., dict[str, Any]], *, seeds: int = 1) -> Rows:
    """The paper's table 2. `train(name, temporal, spatial, repeat)` makes one run and scores it."""
    variants = {"meta": (0, 0), "temporal": (1, 0), "spatial": (0, 1), "both": (1, 1)}
    by_seed = []
    for repeat in range(seeds):
        runs = {name: train(name, *map(bool, x), repeat) for name, x in variants.items()}
        rows = [_row(name, run, "meta") | _times(run) for name, run in runs.items()]
        by_seed.append([_row("no meta", runs["meta"], "random"), *rows])
    return [_over_seeds(rows) for rows in zip(*by_seed, strict=True)]


def _times(run: dict[str, Any]) -> dict[str, float]:
    seconds = np.array([record["seconds"] for record in read_log(Path(run["out"]))])
    compiling = seconds[seconds > 20 * np.median(seconds)].sum()  # the steps that compiled
    return {"training_seconds": run["training_seconds"], "compiling": round(compiling, 1)}


def _over_seeds(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    scores = [key for key in rows[0] if key != "name"]
    means = {key: np.mean([row[key] for row in rows], 0).round(4).tolist() for key in scores}
    return rows[0] | means | {"psnr_by_seed": [row["psnr"][-1] for row in rows]}


def transfer(inits: Sequence[str], sets: Sequence[Path], *, chunk: int | None = None) -> Rows:
    """The paper's table 3: every start on every set of clips."""
    rows = []
    for folder, init in itertools.product(sets, inits):
        learned = load_start(init)
        clips = ClipSet(find_clips(folder), learned.clip_shape)
        scores, _ = compare_starts(learned, clips.openings(), count=len(clips.paths), chunk=chunk)
        if init == inits[0]:
            rows.append(_row(f"random on {folder}", scores, "random"))
        rows.append(_row(f"{init} on {folder}", scores, "meta"))
    return rows


def steps_to_match(learned: LearnedStart, folder: Path, *, chunk: int | None = None) -> Rows:
    """How many Adam steps a random start needs to reach the PSNR of the learned steps.

    Adam gets every advantage: its loss, rate, warm-up, momentum and initial scale are searched
    on the scored clips themselves, and it may drop the coarse heads.
    """
    clips = [x for _, x in ClipSet(find_clips(folder), learned.clip_shape).openings()]
    meta = MetaFitter(learned, chunk=chunk)
    target = _mean_curve(meta.fit, clips, learned.start.steps)
    rows: Rows = [{"name": "learned start", "psnr": target}]

    one_head = config_from_dict(config_to_dict(learned.model) | {"all_heads": False})
    fitters = {
        "the start's loss": meta.adam,
        "log MSE, one head": AdamFitter(one_head, losses.LOG_MSE, chunk=meta.chunk),
    }
    for name, fitter in fitters.items():
        recipe = _search(fitter, clips[:: max(len(clips) // _TUNING_CLIPS, 1)][:_TUNING_CLIPS])
        curve = _mean_curve(lambda x: fitter.from_random(recipe, x), clips, _ADAM_STEPS)  # noqa: B023
        matched = [next((at for at, x in enumerate(curve) if x >= goal), None) for goal in target]
        row = {"name": f"Adam, {name}", "psnr": curve, "steps_to_match": matched[1:]}
        rows.append(row | {"adam": dataclasses.asdict(recipe)})
    return rows


def step_memory(settings: MetaTrainConfig) -> Rows:
    """XLA's memory analysis of one outer step on one clip, with and without the savings."""
    variants = {
        "neither": dataclasses.replace(settings, remat=False, chunk=None),
        "remat": dataclasses.replace(settings, remat=True, chunk=None),
        "as set": settings,
    }
    return [{"name": name, "gigabytes": step_bytes(x) / 1e9} for name, x in variants.items()]


def step_bytes(settings: MetaTrainConfig) -> int:
    step, state, frames = step_of(settings)
    return compiled_bytes(jax.jit(step).lower(state, frames).compile())


def step_of(settings: MetaTrainConfig) -> tuple[Any, Any, Any]:
    """An outer step on one clip, and the shapes of its state and frames."""
    optimiser = optimiser_of(settings)

    def first_state(params: Any) -> learn.TrainState:
        return learn.init_state(learn.init_start(params, steps=settings.inner_steps), optimiser)

    def step(state: learn.TrainState, frames: jax.Array) -> Any:
        clips = jax.tree.map(lambda x: x[None], learn.make_clip(settings.model, frames))
        return learn.train_step(meta_objective(settings), optimiser, state, clips)

    width, height = settings.model.size
    state = jax.eval_shape(first_state, settings.model.weight_shapes())
    frames = jax.ShapeDtypeStruct((settings.frames, height, width, 3), np.uint8)
    return step, state, frames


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


def _mean_curve(fit: Callable[..., Any], clips: Sequence[np.ndarray], steps: int) -> list[float]:
    curves = []
    with progress_bar("fitting", total=len(clips), unit="clip") as bar:
        for truth in clips:
            curves.append([mean_psnr(x, truth) for x in itertools.islice(fit(truth), steps + 1)])
            bar.update()
    return np.mean(curves, 0).round(3).tolist()


def _row(name: str, scores: dict[str, Any], start: str) -> dict[str, Any]:
    return {"name": name, "psnr": scores[f"{start}_psnr"], "ms_ssim": scores[f"{start}_ms_ssim"]}
