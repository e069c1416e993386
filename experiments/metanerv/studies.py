"""The measurements behind docs/metanerv.md."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.common.bench import compiled_bytes
from experiments.metanerv.baselines import Rows
from jaxnerv import learn
from jaxnerv.data.clips import ClipSet
from jaxnerv.data.datasets import find_clips
from jaxnerv.data.splits import Split
from jaxnerv.errors import InputError
from jaxnerv.metanerv.comparison import compare_starts
from jaxnerv.metanerv.config import MetaTrainConfig
from jaxnerv.metanerv.starts import load_start
from jaxnerv.metanerv.training import meta_objective, optimiser_of
from jaxnerv.run.logs import read_log


def guidance_ablation(train: Callable[..., dict[str, Any]], *, seeds: int = 1) -> Rows:
    """The paper's table 2. `train(name, temporal, spatial, repeat)` makes one run and scores it."""
    variants = {"meta": (0, 0), "temporal": (1, 0), "spatial": (0, 1), "both": (1, 1)}
    by_seed = []
    for repeat in range(seeds):
        runs = {name: train(name, *map(bool, x), repeat) for name, x in variants.items()}
        rows = [_row(name, run, "meta") | _times(run) for name, run in runs.items()]
        by_seed.append([_row("no meta", runs["meta"], "random"), *rows])
    return [_over_seeds(rows) for rows in zip(*by_seed, strict=True)]


def by_clip_count(
    train: Callable[..., dict[str, Any]], split: Split, counts: Sequence[int], folder: Path
) -> Rows:
    """Figure 12. `train(name, data, unseen)` makes one run, on folders of links to the clips."""
    if not counts or not all(0 < x <= len(split.training) for x in counts):
        raise InputError(f"--counts takes numbers from 1 to the {len(split.training)} clips.")

    def linked(name: str, clips: Sequence[Any]) -> Path:
        if not all(isinstance(x, Path) for x in clips):
            raise InputError("--study clips needs clips that are files. Give a folder as DATA.")
        for at, clip in enumerate(clips):
            (link := folder / name / str(at) / clip.name).parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(clip.resolve())
        return folder / name

    rows, unseen = [], linked("unseen", split.scored)
    for count in counts:
        chosen = [split.training[at * len(split.training) // count] for at in range(count)]
        run = train(f"clips-{count}", linked(str(count), chosen), unseen)
        rows.append(_row(f"{count} clips", run, "meta"))
    return rows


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


def _row(name: str, scores: dict[str, Any], start: str) -> dict[str, Any]:
    return {"name": name, "psnr": scores[f"{start}_psnr"], "ms_ssim": scores[f"{start}_ms_ssim"]}
