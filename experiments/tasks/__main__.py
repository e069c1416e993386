"""Measures the tasks' learned starts against FFmpeg's filters and classical resampling."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Literal, get_args

import tyro

from experiments.common.result_cache import ResultCache
from experiments.tasks import quality, speed
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.data.datasets import find_clips
from jaxnerv.errors import InputError
from jaxnerv.video import read_video

Task = Literal["denoise", "inpaint", "interpolate", "upscale"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Damages clean clips, and scores what the tasks make of them. Run again, it resumes."""

    videos: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="CLIPS")]
    """A video, a frame folder, or a folder of either."""
    tasks: tuple[Task, ...] = get_args(Task)
    """Those to score."""
    study: Literal["peers", "parts", "speed"] = "peers"
    """parts: also without alignment, without the start, and with inner steps. speed: whole
    commands against nlmeans."""
    cases: tuple[str, ...] = ()
    """Only these, by the names that are printed."""
    start: Path | None = None
    """Your own, for one task."""
    frames: int = 12
    """The most frames of each clip, from its start."""
    out: str = "runs/tasks"
    """The folder for the results."""


def run(flags: Flags) -> Result:
    if flags.study == "speed" and (flags.cases or flags.start):
        raise InputError("--study speed takes neither --cases nor --start.")
    cache, rows, means = ResultCache(flags.out, "tasks"), [], []
    for path in find_clips(flags.videos):
        clean = read_video(path, frames=slice(max(flags.frames, 1))).frames
        if len(clean) < 3 or min(clean.shape[1:3]) < 32:
            raise InputError(f"{path} needs at least 3 frames, of 32 pixels a side.")
        if flags.study == "speed":
            rows += [{"clip": path.name} | x for x in speed.against_nlmeans(flags.tasks, clean)]
            continue
        for task in flags.tasks:
            found = quality.rows_of(
                task,
                clean,
                cache,
                start=flags.start,
                parts=flags.study == "parts",
                only=flags.cases,
            )
            rows += [{"clip": path.name, "task": task} | x for x in found]
    if unknown := set(flags.cases) - {x.get("case") for x in rows}:
        raise InputError(
            f"These tasks have no case {min(unknown)!r}. Leave out --cases to see all."
        )
    for task in flags.tasks * (flags.study != "speed"):
        means += [{"task": task} | x for x in quality.means([x for x in rows if x["task"] == task])]
    return cache.finish({"study": flags.study, "means": means, "rows": rows})


def summary(result: Result) -> str:
    def cell(name: str, value: object) -> str:
        return f"{name} {value:.2f}" if isinstance(value, float) else str(value)

    rows = result["means"] or result["rows"]
    return "\n".join(", ".join(cell(*pair) for pair in row.items()) for row in rows)


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.tasks"))
