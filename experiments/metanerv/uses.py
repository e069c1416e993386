"""The paper's figure 7: denoising, pruning and rate, from a learned start and from a random one."""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxnerv
from experiments.metanerv.baselines import Rows, mean_curve, openings
from jaxnerv.metanerv.comparison import best_recipe
from jaxnerv.metanerv.fitters import MetaFitter, mean_psnr
from jaxnerv.metanerv.starts import load_start
from jaxnerv.restoration.damage import with_white_noise

_NOISE, _DENOISING_STEPS, _EPOCHS = 25, 30, 10
_STORAGE = ((0.0, 4), (0.0, 6), (0.0, 8), (0.4, 8), (0.8, 8))  # the share pruned, and the bits


def denoising(init: str, folder: Path, *, chunk: int | None) -> Rows:
    """Both fit the noisy clip, and every step is scored against the clean one."""
    learned, random = load_start(init), np.random.default_rng(0)
    clips, meta = openings(learned, folder), MetaFitter(learned, chunk=chunk)
    noisy = [with_white_noise(random, x, _NOISE) for x in clips]
    recipe = best_recipe(meta.adam, noisy[:3], steps=_DENOISING_STEPS)
    fits = {"learned start": meta.fit, "random start": lambda x: meta.adam.from_random(recipe, x)}
    before = np.mean([mean_psnr(*pair) for pair in zip(noisy, clips, strict=True)])
    curves = {k: mean_curve(x, noisy, _DENOISING_STEPS, truths=clips) for k, x in fits.items()}
    return [{"name": k, "psnr": x} for k, x in ({"noisy": [float(before)]} | curves).items()]


def compression(init: str, folder: Path) -> Rows:
    """Real files from `encode`, which gives each start its own recipe and equally many epochs."""
    learned, rows = load_start(init), []
    clips = openings(learned, folder)
    starts: dict[str, Any] = {"learned": {"init": init}, "random": {"model": learned.model}}
    with tempfile.TemporaryDirectory() as name:
        for (start, chosen), (prune, bits) in itertools.product(starts.items(), _STORAGE):
            options = chosen | {"prune": prune, "bits": bits, "epochs": _EPOCHS, "force": True}
            reports = [jaxnerv.encode(x, Path(name, "clip.nerv"), **options) for x in clips]
            means = {k: float(np.mean([getattr(x, k) for x in reports])) for k in ("bpp", "psnr")}
            rows.append({"name": f"{start} start", "prune": prune, "bits": bits} | means)
    return rows
