"""Trains the predictive method's shared networks, as the shipped ones were trained.

python -m experiments.assets.predictive CLIPS --out runs/predictive

Each round codes runs of frames with the networks so far, and trains on what the encoder chose.
"""

import dataclasses
import logging
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tyro
from flax import traverse_util

from experiments.assets.predictive import cleanup, entropy, examples
from experiments.common.result_cache import ResultCache
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.data.datasets import SAMPLES, find_clips
from jaxnerv.errors import InputError
from jaxnerv.methods.predictive.shared import FORMAT, Shared
from jaxnerv.video import open_video

_log = logging.getLogger("jaxnerv.experiments")

_SIZE = (304, 224)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Writes networks for `jaxnerv encode --model predictive --weights`. Run again, it resumes."""

    data: tyro.conf.Positional[str | None] = None
    """A folder of clips. By default, the bundled ones."""
    out: str = "runs/predictive"
    """The folder for the networks."""
    runs: tuple[int, ...] = (20, 32, 150)
    """For each round, how many runs of 17 frames to code."""
    entropy_steps: tuple[int, ...] = (2000, 3000, 24_000)
    """The entropy network's steps in each round."""
    cleanup_steps: tuple[int, ...] = (800, 1600, 36_000)
    """The clean-up network's."""
    seed: int = 0
    """For the first weights and the order of the examples."""


def run(flags: Flags) -> Result:
    counts = flags.runs, flags.entropy_steps, flags.cleanup_steps
    if len(set(map(len, counts))) > 1 or min(min(x, default=0) for x in counts) < 1:
        raise InputError("Give --runs, --entropy-steps and --cleanup-steps a count for each round.")
    clips, cache = (
        find_clips(Path(flags.data or SAMPLES / "train")),
        ResultCache(flags.out, "predictive"),
    )
    random, keys = np.random.default_rng(flags.seed), jax.random.split(jax.random.key(flags.seed))
    runs = [x for clip in clips for x in examples.draw_runs(open_video(clip), _SIZE, random)]
    params = {"entropy": entropy.initial(keys[0]), "cleanup": cleanup.initial(keys[1])}
    rounds = list(zip(*counts, strict=True))
    for index, lengths in enumerate(rounds):
        train = partial(_round, params, runs, *lengths, np.random.default_rng([flags.seed, index]))
        params = cache.arrays(f"round {index + 1}", (flags.seed, rounds[: index + 1], *runs), train)
        FORMAT.save(cache.folder / FORMAT.file_name, {}, _in_integers(params))
    checksum = Shared.of(_in_integers(params)).checksum
    return {"output": str(cache.folder / FORMAT.file_name), "checksum": checksum}


def _round(
    params: Any,
    runs: Sequence[np.ndarray],
    count: int,
    entropy_steps: int,
    cleanup_steps: int,
    random: np.random.Generator,
) -> Any:
    found = examples.collect(Shared.of(_in_integers(params)), runs, count, random)
    odds, bits = entropy.train(
        params["entropy"], found.tiles, found.flags, random, steps=entropy_steps
    )
    _log.info(f"A flagged tile of brightness takes {bits[0, :3].sum():.2f} bits.")
    cleaning = cleanup.train(
        params["cleanup"], found.inputs, found.errors, random, steps=cleanup_steps
    )
    return jax.device_get({"entropy": odds, "cleanup": cleaning})


def _in_integers(params: Any) -> dict[str, Any]:
    parts = {"entropy": entropy.in_integers, "cleanup": cleanup.in_integers}
    return {x: traverse_util.unflatten_dict(f(params[x]), sep="/") for x, f in parts.items()}


def summary(result: Result) -> str:
    return "Wrote {output}, which has the checksum {checksum}.".format(**result)


def main(arguments: Sequence[str] | None = None) -> int:
    return execute(Flags, run, summary, arguments, prog="python -m experiments.assets.predictive")


if __name__ == "__main__":
    sys.exit(main())
