"""Scores a learned start beside a random one, step by step."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxnerv import metrics
from jaxnerv.data.datasets import StoredClip
from jaxnerv.metanerv.fitters import ADAM_RATE, AdamRecipe, MetaFitter, mean_psnr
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
        tuning = [frames for _, frames in first]
        recipe = max(_RECIPES, key=lambda recipe: fitter.adam.score(recipe, tuning, steps=steps))
        for path, truth in itertools.chain(first, clips):
            meta, meta_frames = _score("meta", fitter.fit(truth, adam_rate=adam_rate), truth, steps)
            random, frames = _score("random", fitter.adam.from_random(recipe, truth), truth, steps)
            rows.append({"clip": path.name, **meta, **random})
            example = example or Example(truth[len(truth) // 2], meta_frames, frames)
            bar.update()
    assert example is not None
    scores = [name for name in rows[0] if name != "clip"]
    means = {name: np.mean([row[name] for row in rows], 0).round(4).tolist() for name in scores}
    return {**means, "random_adam": dataclasses.asdict(recipe), "clips": rows}, example


def _score(
    start: str, by_step: Iterator[np.ndarray], truth: np.ndarray, steps: int
) -> tuple[dict[str, list[float]], list[np.ndarray]]:
    psnr, ms_ssim, middles = [], [], []
    for pictures in itertools.islice(by_step, steps + 1):
        psnr.append(round(mean_psnr(pictures, truth), 4))
        ms_ssim.append(round(float(np.mean(np.asarray(_ms_ssim(pictures, truth)))), 4))
        middles.append(pictures[len(truth) // 2].copy())
    return {f"{start}_psnr": psnr, f"{start}_ms_ssim": ms_ssim}, middles
