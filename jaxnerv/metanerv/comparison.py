"""Scores a learned start beside a random one, step by step."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxnerv import metrics
from jaxnerv.data.datasets import StoredClip
from jaxnerv.metanerv.fitters import ADAM_RATE, AdamFitter, AdamRecipe, MetaFitter, mean_psnr
from jaxnerv.metanerv.starts import LearnedStart
from jaxnerv.run.progress import progress_bar

_TUNING_CLIPS = 3
_RECIPES = [
    AdamRecipe(rate=rate, gain=gain) for rate in (3e-4, 1e-3, 3e-3, 1e-2) for gain in (1.0, 2.0)
]
_ms_ssim = jax.jit(metrics.ms_ssim)


@dataclasses.dataclass(frozen=True)
class Example:
    """One clip's middle frame: the truth, and each start's picture by step."""

    truth: np.ndarray
    meta: list[np.ndarray]
    random: list[np.ndarray]


def compare_starts(
    learned: LearnedStart,
    clips: Iterable[tuple[StoredClip, np.ndarray]],
    *,
    count: int,
    adam_steps: int = 0,
    adam_rate: float = ADAM_RATE,
    chunk: int | None = None,
) -> tuple[dict[str, Any], Example]:
    """Mean and per-clip scores after each step, and the first of the `count` clips as an example.

    The random start gets the Adam settings that do best on the first few of these very clips.
    """
    fitter = MetaFitter(learned, chunk=chunk)
    steps = learned.start.steps + adam_steps
    clips = iter(clips)
    first = list(itertools.islice(clips, _TUNING_CLIPS))
    rows: list[dict[str, Any]] = []
    example = None
    with progress_bar("scoring", total=count, unit="clip") as bar:
        recipe = best_recipe(fitter.adam, [frames for _, frames in first], steps=steps)
        for path, truth in itertools.chain(first, clips):
            pictures = fitter.fit(truth, adam_rate=adam_rate)
            meta, meta_frames, _ = scores_by_step("meta", pictures, truth, steps)
            pictures = fitter.adam.from_random(recipe, truth)
            random, frames, _ = scores_by_step("random", pictures, truth, steps)
            rows.append({"clip": path.name, **meta, **random})
            example = example or Example(truth[len(truth) // 2], meta_frames, frames)
            bar.update()
    assert example is not None
    scores = [name for name in rows[0] if name != "clip"]
    means = {name: np.mean([row[name] for row in rows], 0).round(4).tolist() for name in scores}
    values = learned.model.count_params()
    rows = [row | {"values": values} for row in rows]
    others = {"values": values * len(rows), "random_adam": dataclasses.asdict(recipe)}
    return {**means, **others, "clips": rows}, example


def best_recipe(fitter: AdamFitter, clips: Sequence[np.ndarray], *, steps: int) -> AdamRecipe:
    """The Adam settings with which a random start does best on these clips."""
    return max(_RECIPES, key=lambda recipe: fitter.score(recipe, clips, steps=steps))


def scores_by_step(
    start: str,
    by_step: Iterator[np.ndarray],
    truth: np.ndarray,
    steps: int,
    *,
    ms_ssim: bool = True,
) -> tuple[dict[str, list[float]], list[np.ndarray], np.ndarray]:
    """Scores and the middle frame before each step and after the last, and the last pictures."""
    scores, middles = defaultdict(list), []
    for pictures in itertools.islice(by_step, steps + 1):
        scores[f"{start}_psnr"].append(round(mean_psnr(pictures, truth), 4))
        if ms_ssim:
            mean = np.mean(np.asarray(_ms_ssim(pictures, truth)))
            scores[f"{start}_ms_ssim"].append(round(float(mean), 4))
        middles.append(pictures[len(truth) // 2].copy())
    return dict(scores), middles, pictures
