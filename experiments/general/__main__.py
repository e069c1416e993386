"""Measures a `general` start: its quality, the Adam steps that match it, and its command."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Literal

import tyro

from experiments.common.provenance import write_results
from experiments.general import adam, costs, picture, quality
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.data.datasets import find_clips
from jaxnerv.errors import InputError
from jaxnerv.metanerv.starts import load_start


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Runs one study of a start for any size."""

    videos: Annotated[tyro.conf.Positional[tuple[Path, ...]], tyro.conf.arg(metavar="VIDEO...")]
    """Videos, frame folders, or folders of either."""
    study: Literal["quality", "parts", "adam", "costs", "picture"] = "quality"
    """quality: whole videos against thumbnails. parts: what learning and further steps add.
    adam: the steps that a random start needs. costs: the time and memory of the command.
    picture: the last frames of the first video, step by step."""
    init: str = "general"
    """A shipped start, a start's file or a run's folder."""
    out: Path = Path("runs/general")
    """The folder for the results."""


def run(flags: Flags) -> Result:
    learned = load_start(flags.init)
    if not (flags.videos and learned.is_general):
        raise InputError("Name at least one video, and a start from --preset general.")
    clips = [clip for video in flags.videos for clip in find_clips(video)]
    if flags.study == "costs":
        rows = [row for clip in clips for row in costs.time_and_memory(flags.init, clip)]
    elif flags.study == "picture":
        rows = picture.draw(learned, clips[0], flags.out)
    else:
        studies = {"quality": quality.whole, "parts": quality.parts, "adam": adam.steps_to_match}
        rows = studies[flags.study](learned, clips)
    return write_results(flags.out, "general", {"study": flags.study, "rows": rows})


def summary(result: Result) -> str:
    return "\n".join(", ".join(f"{k} {x}" for k, x in row.items()) for row in result["rows"])


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.general"))
