"""What the commands that turn one video into another share."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

from jaxnerv.cli.shell import Result
from jaxnerv.cli.video_flags import FrameRange, Input, Output, ReadingFlags, Resize


@dataclasses.dataclass(frozen=True, kw_only=True)
class TaskFlags(ReadingFlags):
    """The input, the output and the budget."""

    input: Input
    """A video file, a folder of frames, a .npy, a .yuv or a .nerv."""
    output: Output
    """A file such as .mp4, .gif, .y4m or .npy, a folder for PNGs, or - for standard output."""
    force: bool = False
    """Replace an existing output."""
    model: str | None = None
    """A model or a preset, in place of the task's own choice."""
    params: str | None = None
    """How many values represent the whole video, such as 300k."""
    epochs: int | None = None
    """Passes over the frames."""
    seconds: float | None = None
    """About how long to work. With --epochs, whichever ends first."""
    resize: Resize = None
    """Resize the input first. One number is the longer side, and keeps the shape."""
    frames: FrameRange = None
    """Take only these frames."""
    segment_frames: int | None = None
    """The most frames that one network holds."""
    seed: int = 0
    """For the first weights and the order of frames."""


def run_task(task: Callable[..., Any], flags: TaskFlags) -> Result:
    began = time.monotonic()
    task(flags.input, flags.output, **flags.arguments())
    return {"output": flags.output, "seconds": time.monotonic() - began}


def summary(result: Result) -> str:
    return "Wrote {output} in {seconds:.1f} s.".format(**result)
