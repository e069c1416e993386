"""`jaxnerv adapt`."""

import dataclasses
import logging
import math
from pathlib import Path
from typing import Annotated

import jax
import tyro

from jaxnerv.cli.shell import CommonFlags, Result
from jaxnerv.data.clips import ClipSet
from jaxnerv.data.datasets import find_clips
from jaxnerv.errors import InputError
from jaxnerv.metanerv.comparison import compare_starts
from jaxnerv.metanerv.figures import REPORT_FILES, write_report
from jaxnerv.metanerv.fitters import ADAM_RATE
from jaxnerv.metanerv.starts import load_start
from jaxnerv.outputs import check_output
from jaxnerv.run.devices import describe

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Fits the first frames of each video, cropped and shrunk to a learned start's size.

    It scores that start, step by step, beside a random one.
    """

    videos: Annotated[tyro.conf.Positional[tuple[Path, ...]], tyro.conf.arg(metavar="VIDEO...")]
    """Videos, frame folders, or folders of either."""
    init: str = "natural"
    """natural, ultrasound, a start.safetensors, or the folder of a meta-train run."""
    adam_steps: int = 0
    """Go on with Adam for this many steps after the learned ones."""
    adam_rate: float = ADAM_RATE
    """Adam's rate for those steps, reached after a warm-up."""
    chunk: int | None = None
    """Hold this many frames in memory at a time."""
    out: Annotated[Path | None, tyro.conf.arg(aliases=["-o"])] = None
    """A folder for the scores, a picture of the steps and a plot."""
    force: bool = False
    """Replace those files if they exist."""


def run(flags: Flags) -> Result:
    if not flags.videos:
        raise InputError("Name at least one video: jaxnerv adapt VIDEO --init natural")
    if flags.adam_steps < 0 or not 0 < flags.adam_rate < math.inf:
        raise InputError("--adam-steps can't be negative, and --adam-rate must be above zero.")
    if flags.chunk is not None and flags.chunk < 1:
        raise InputError(f"--chunk must be above zero, not {flags.chunk}.")
    paths = [clip for video in flags.videos for clip in find_clips(video)]
    learned = load_start(flags.init)
    if flags.out is not None:
        flags.out.mkdir(parents=True, exist_ok=True)
        for name in REPORT_FILES:
            check_output(flags.out / name, force=flags.force, inputs=paths)

    shape = learned.clip_shape
    device = describe(jax.local_devices()[:1])
    _log.info(
        f"Fitting {shape.frames} of each clip's first {shape.span} frames, centre-cropped and "
        f"shrunk to {shape.size[0]}x{shape.size[1]}, on {device}. A shorter clip repeats frames."
    )
    clips = ClipSet(paths, shape)
    results, example = compare_starts(
        learned,
        clips.openings(),
        count=len(paths),
        adam_steps=flags.adam_steps,
        adam_rate=flags.adam_rate,
        chunk=flags.chunk,
    )
    results["unreadable_clips"] = len(clips.unreadable)
    if flags.out is not None:
        write_report(flags.out, results, example)
        _log.info("Saved in %s: %s", flags.out, ", ".join(REPORT_FILES))
    return results


def score_table(result: Result) -> str:
    """Mean PSNR by step, the learned start above the random one."""
    last, clips = len(result["meta_psnr"]) - 1, len(result["clips"])
    steps = sorted({*range(min(last, 4)), *(x for x in (10, 30, 100, 300) if x < last), last})
    lines = [
        f"PSNR in dB on {clips} clip{'s' * (clips > 1)}",
        "step          " + "".join(f"{step:8d}" for step in steps),
        "learned start " + "".join(f"{result['meta_psnr'][step]:8.2f}" for step in steps),
        "random start  " + "".join(f"{result['random_psnr'][step]:8.2f}" for step in steps),
    ]
    if result["unreadable_clips"]:
        lines.append(f"Unreadable clips skipped: {result['unreadable_clips']}")
    return "\n".join(lines)


summary = score_table
