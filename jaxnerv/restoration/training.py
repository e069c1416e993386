"""The job that learns a task's start from clean clips, saves it, and scores it on unseen ones."""

import dataclasses
import functools
import json
import math
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnerv import learn
from jaxnerv.data.datasets import StoredClip, fingerprint
from jaxnerv.data.footage import Size
from jaxnerv.errors import InputError
from jaxnerv.outputs import atomic_output
from jaxnerv.restoration import objective
from jaxnerv.restoration.examples import (
    PRACTICE_CROPS,
    Example,
    crops,
    example_of,
    practice,
    stacked,
)
from jaxnerv.restoration.network import CODE, Shape
from jaxnerv.restoration.pool import lessons_from
from jaxnerv.restoration.restorers import RESTORERS
from jaxnerv.restoration.starts import FORMAT, TaskStart, load_task_start, save_task_start
from jaxnerv.restoration.table import TASKS
from jaxnerv.run import driver
from jaxnerv.run.progress import progress_bar

_SCORED = 48


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    task: str = "denoise"
    start: str | None
    """The start to go on from, by name or file; or else random weights."""
    inner_steps: bool
    steps: int
    batch: int
    """Crops; with inner steps, shots of several crops each."""
    examples: int
    """Shots that are damaged and aligned once and then kept, since that costs more than a step."""
    rate: float
    seed: int = 0
    crop: Size | None = None
    """How much of the middle of each clip to use."""

    def __post_init__(self) -> None:
        for name in ("steps", "batch", "examples", "rate"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"--{name} must be above zero.")
        if self.seed < 0:
            raise InputError("--seed must be zero or more.")


PRESETS = {
    "meta": Settings(
        start="shipped", inner_steps=True, steps=400, batch=2, examples=140, rate=3e-4
    ),
    "scratch": Settings(
        start=None, inner_steps=False, steps=12_000, batch=16, examples=1420, rate=1e-2
    ),
}


def train_start(
    settings: Settings,
    *,
    out: Path,
    options: driver.Options,
    data: Path | None = None,
    unseen: Path | None = None,
) -> dict[str, Any]:
    """Trains or resumes in `out`, and returns the scores that it also writes there."""
    name, first = settings.task, None
    if settings.start is not None:
        first = load_task_start(name, None if settings.start == "shipped" else settings.start)
    shape = first.shape if first else TASKS[name].shape
    split = driver.clips_for(out, data, unseen)
    config = dataclasses.asdict(settings) | {"training_clips": fingerprint(split.training)}
    config["start"] = first and first.checksum

    def finish(folder: Path, start: learn.Start, run: dict[str, Any]) -> dict[str, Any]:
        learned = TaskStart(task=name, shape=shape, start=start)
        save_task_start(folder / FORMAT.file_name, learned)
        starts = {"psnr": learned} | ({"psnr_before": first} if first else {})
        scores = _scores(starts, split.scored, settings)
        results = {"settings": config, "checksum": learned.checksum, **run, **scores}
        with atomic_output(folder / "results.json") as temporary:
            temporary.write_text(json.dumps(results, indent=1) + "\n")
        return results

    job = _job(settings, shape, first.start if first else None, split.training)
    return driver.run(job, out, config, finish, options, split)


def _job(
    settings: Settings, shape: Shape, first: learn.Start | None, clips: Sequence[StoredClip]
) -> driver.Job:
    side, lock = TASKS[settings.task].crop, threading.Lock()
    pool = functools.cache(lambda: _examples(settings, clips))

    def row(random: np.random.Generator) -> Any:
        with lock:
            example, *rehearsed = pool()[random.integers(settings.examples)]
        if not settings.inner_steps:
            return jax.tree.map(lambda x: x[0], crops(random, [example], 1, side))
        return tuple(crops(random, x, PRACTICE_CROPS, side) for x in (rehearsed, [example]))

    def batch_at(step: int, rows: range) -> Any:
        # Rows count from 1, since a trailing 0 would not change a seed.
        return stacked([row(np.random.default_rng([settings.seed, step, x + 1])) for x in rows])

    def loss(start: learn.Start, batch: Any) -> jax.Array:
        if not settings.inner_steps:
            return objective.log_error(shape, start.params, batch, jnp.zeros(CODE))
        return jax.lax.map(lambda x: objective.outer_loss(shape, start, *x), batch).mean()

    return driver.Job(
        loss_fn=loss,
        optimiser=objective.optimiser(settings.rate, settings.steps),
        init=lambda: first or objective.first_start(jax.random.key(settings.seed), shape),
        batch_at=batch_at,
        batch=settings.batch,
        steps=settings.steps,
    )


def _examples(settings: Settings, clips: Sequence[StoredClip]) -> list[list[Example]]:
    """Each with what its inner steps practise on."""
    task, found = TASKS[settings.task], []
    random = np.random.default_rng([settings.seed, 0, 1])
    with progress_bar("aligning", total=settings.examples, unit="shot") as bar:
        for lesson in lessons_from(
            task, clips, count=settings.examples, seed=settings.seed, crop=settings.crop
        ):
            found.append([example_of(task, lesson)])
            if settings.inner_steps:
                found[-1] += practice(random, task, lesson.frames, lesson.holes, count=2)
            bar.update()
    return found


def _scores(
    starts: dict[str, TaskStart], clips: Sequence[StoredClip], settings: Settings
) -> dict[str, float]:
    """Mean PSNRs over damaged shots of unseen clips, without inner steps; in holes if any."""
    task, errors = TASKS[starts["psnr"].task], []
    restorers = [RESTORERS[x.task](x) for x in starts.values()]
    count, crop = min(settings.examples, _SCORED), settings.crop
    for frames, place, truth, holes in lessons_from(task, clips, count=count, seed=0, crop=crop):
        area = np.s_[:] if holes is None else holes[int(place)]
        made = (next(restore(frames, [place], holes)) for restore in restorers)
        errors.append([np.mean((x[area] - truth[area].astype(np.float32)) ** 2) for x in made])
    # An error below that of rounding, as of a frame that was left clean, counts as that.
    psnrs = np.mean(10 * np.log10(255**2 / np.maximum(errors, 1 / 12)), 0)
    return dict(zip(starts, psnrs.tolist(), strict=True))
