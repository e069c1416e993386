"""NeRV's figures 4 to 6: what each step of its compression does to one fitted network."""

import dataclasses
import math
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.nerv.huffman import huffman_bits
from jaxnerv.codec.comparison import mean_scores
from jaxnerv.codec.decoding import decode
from jaxnerv.fit.rendering import frame_of
from jaxnerv.fit.training import Budget, Fit, Fitted, Stage, fit_frames, new_fit
from jaxnerv.format import records
from jaxnerv.format.container import write_file
from jaxnerv.format.layout import time_codes
from jaxnerv.learn.recipes import Recipe
from jaxnerv.methods.options import Compression
from jaxnerv.methods.planning import draft_header
from jaxnerv.methods.weights.compression import Compressor
from jaxnerv.models import NeRVConfig
from jaxnerv.models.contract import PyTree
from jaxnerv.video import open_video

SPARSITIES = (0.0, 0.2, 0.4, 0.6, 0.8)
BITS = (2, 3, 4, 5, 6, 7, 8, 16)
TRAINED_BITS = (3, 4, 5, 6)
PIPELINE = Compression(prune=0.4, bits=8, qat=0)
_METRICS = ("psnr", "ms_ssim")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial:
    """What it takes to go on training a network on its clip."""

    frames: np.ndarray = dataclasses.field(repr=False)
    config: NeRVConfig
    recipe: Recipe
    tuning_epochs: int
    seed: int

    def begin(self, params: PyTree) -> Fit:
        return new_fit(jax.random.key(self.seed), self.config, self.recipe, params)

    def tune(self, fitted: Fitted, stage: Stage) -> Fitted:
        """Trains on, under the stage's constraints."""
        key, budget = jax.random.key(self.seed), Budget(steps=self.tuning_epochs * len(self.frames))
        options: dict[str, Any] = {"start": self.begin(fitted.params), "stages": [stage]}
        return fit_frames(
            key, self.config, self.frames, budget=budget, recipe=self.recipe, **options
        )

    def scores(self, fitted: Fitted) -> dict[str, float]:
        weights, codes = fitted.stored()[0], time_codes(self.config, len(self.frames))
        decoded = (frame_of(self.config, weights, codes, x) for x in range(len(self.frames)))
        return mean_scores(decoded, self.frames, _METRICS)


def pruning_curve(trial: Trial, fitted: Fitted) -> list[dict[str, Any]]:
    """Figure 4. At sparsity 0, it shows what the extra epochs alone are worth."""
    rows = []
    for sparsity in SPARSITIES:
        prune = Compressor(Compression(prune=sparsity)).pruned
        rows.append(
            {
                "sparsity": sparsity,
                "pruned": trial.scores(fitted._replace(constraints=prune(fitted))),
                "fine_tuned": trial.scores(trial.tune(fitted, Stage(0, prune))),
            }
        )
    return rows


def depth_curve(trial: Trial, fitted: Fitted) -> list[dict[str, Any]]:
    """Figure 5, and beside it what steps per channel and training for the grid change."""
    rows = []
    for bits in BITS:
        row: dict[str, Any] = {"bits": bits}
        for name, per_channel in (("per_tensor", False), ("per_channel", True)):
            constraints = Compressor(Compression(bits=bits, per_channel=per_channel)).rounded(
                fitted
            )
            row[name] = file_scores(trial, fitted._replace(constraints=constraints))
        if bits in TRAINED_BITS:
            tuned = trial.tune(fitted, Stage(0, Compressor(Compression(bits=bits)).rounded))
            row["trained"] = file_scores(trial, tuned)
        rows.append(row)
    return rows


def pipeline(trial: Trial, fitted: Fitted) -> dict[str, Any]:
    """Figure 6. The paper's counts leave out where the pruned weights are; a file cannot."""
    pruned = trial.tune(fitted, Stage(0, Compressor(PIPELINE).pruned))
    rounded = pruned._replace(constraints=Compressor(PIPELINE).rounded(pruned))
    levels = np.concatenate([tensor.levels.ravel() for tensor in rounded.quantised()])
    kept = np.concatenate([mask.ravel() for mask in jax.tree.leaves(pruned.constraints.kept)])
    survivors, written = int(kept.sum()), file_scores(trial, rounded)
    return {
        "params": len(levels),
        "fitted": {"bytes": 4 * len(levels), **trial.scores(fitted)},
        "pruned": {"bytes": 4 * survivors, **trial.scores(pruned)},
        "quantised": {"bytes": survivors, **trial.scores(rounded)},
        "huffman_bytes_of_survivors": math.ceil(huffman_bits(levels[kept]) / 8),
        "huffman_bytes_with_zeros": math.ceil(huffman_bits(levels) / 8),
        "file": written,
    }


def file_scores(trial: Trial, fitted: Fitted) -> dict[str, float]:
    """The size and quality of a real .nerv."""
    header = draft_header(trial.config, open_video(trial.frames), [len(trial.frames)])
    data = records.pack(fitted.quantised())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.nerv"
        write_file(path, header, lambda _: data)
        scores = mean_scores(decode(path).frames, trial.frames, _METRICS)
        return {"bytes": path.stat().st_size, **scores}


def compression(trial: Trial, params: PyTree, *, curves: bool) -> dict[str, Any]:
    fitted = Fitted(jax.device_get(params), None, trial.begin(params).constraints)
    results: dict[str, Any] = {"pipeline": pipeline(trial, fitted)}
    if curves:
        results |= {"pruning": pruning_curve(trial, fitted), "depth": depth_curve(trial, fitted)}
    return results
