"""Trains a start for the grid model, as the shipped one was trained.

python -m experiments.train_grid_start CLIPS [MORE_CLIPS ...]
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tyro

from experiments.assets.grid_meta_learning import Sample, learn_decoder, learn_rates
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.data.clips import ClipSet, ClipShape
from jaxnerv.data.datasets import SAMPLES, find_clips
from jaxnerv.errors import InputError
from jaxnerv.methods.grid.starts import save_grid_start
from jaxnerv.models.grid import GridConfig
from jaxnerv.outputs import check_output
from jaxnerv.run.weight_files import checksum_of

_VIEW = (256, 192)
_DECODER_CLIPS = GridConfig(size=(120, 88), frames=33)
_RATE_CLIPS = GridConfig(size=(64, 48), frames=16)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Writes a file for `jaxnerv encode --model grid --weights`."""

    data: tyro.conf.Positional[tuple[str, ...]] = ()
    """Folders of clips. Each is drawn from half as often as the one before. By default, ours."""
    out: Path = Path("grid_start.safetensors")
    """The file to write."""
    steps: int = 12_000
    """Of one frame, for the decoder."""
    rate_steps: int = 200
    """The steps that learn the opening's rates."""
    seed: int = 0
    """For the order of the clips."""
    force: bool = False
    """Replace an existing output."""


def run(flags: Flags) -> Result:
    if min(flags.steps, flags.rate_steps) < 1:
        raise InputError("--steps and --rate-steps must be above zero.")
    check_output(flags.out, force=flags.force)
    rng = np.random.default_rng(flags.seed)
    folders = [find_clips(Path(x)) for x in flags.data or [SAMPLES / "train"]]

    def sampler(config: GridConfig) -> Sample:
        shape = ClipShape(size=config.size, frames=config.frames, view=_VIEW)
        sets, odds = [ClipSet(x, shape) for x in folders], 0.5 ** np.arange(len(folders))
        return lambda: sets[rng.choice(len(sets), p=odds / odds.sum())].sample(
            rng, augment="strong"
        )

    start = learn_decoder(_DECODER_CLIPS, sampler(_DECODER_CLIPS), rng, steps=flags.steps)
    save_grid_start(flags.out, start)  # usable already, if what follows is interrupted
    start = learn_rates(_RATE_CLIPS, start, sampler(_RATE_CLIPS), rng, steps=flags.rate_steps)
    save_grid_start(flags.out, start)
    return {"output": str(flags.out), "checksum": checksum_of(start.decoder)}


def summary(result: Result) -> str:
    return "Wrote {output}, whose decoder has the checksum {checksum}.".format(**result)


def main(arguments: Sequence[str] | None = None) -> int:
    return execute(Flags, run, summary, arguments, prog="python -m experiments.train_grid_start")
