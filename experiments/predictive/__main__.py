"""Measures the predictive method: what each part gains, how it meets its aims, and its costs."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Literal

import tyro

from experiments.common.provenance import write_results
from experiments.predictive import aims, costs, parts
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.data.datasets import find_clips
from jaxnerv.errors import InputError

_STUDIES = {
    "parts": parts.without_each,
    "aims": aims.asked_and_reached,
    "speed": costs.against_grid,
    "length": costs.ten_times_the_frames,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Runs one study of the default codec."""

    videos: Annotated[tyro.conf.Positional[tuple[Path, ...]], tyro.conf.arg(metavar="VIDEO...")]
    """Videos, frame folders, or folders of either."""
    study: Literal["parts", "aims", "speed", "length"] = "parts"
    """parts: the bytes that it takes without each. aims: --quality and --bpp, asked and reached.
    speed: encoding and decoding beside grid. length: time and memory for ten times the frames."""
    frames: int = 48
    """The most frames of each video."""
    out: Path = Path("runs/predictive")
    """The folder for the results."""


def run(flags: Flags) -> Result:
    if not flags.videos or flags.frames < 1:
        raise InputError("Name at least one video, and at least one frame.")
    clips = [clip for video in flags.videos for clip in find_clips(video)]
    rows = _STUDIES[flags.study](clips, flags.frames)
    return write_results(flags.out, "predictive", {"study": flags.study, "rows": rows})


def summary(result: Result) -> str:
    return "\n".join(", ".join(f"{k} {x}" for k, x in row.items()) for row in result["rows"])


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.predictive"))
