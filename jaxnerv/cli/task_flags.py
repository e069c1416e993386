"""What the commands that turn one video into another share."""

import dataclasses
import time
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import tyro

from jaxnerv.cli.shell import Groups, Result
from jaxnerv.cli.values import parse_rate
from jaxnerv.cli.video_flags import FrameRange, Input, Output, ReadingFlags, Resize
from jaxnerv.run.devices import choose_devices
from jaxnerv.tasks.scoring import Reference, describe


@dataclasses.dataclass(frozen=True, kw_only=True)
class TaskFlags(ReadingFlags):
    """The input, the output and the budget."""

    GROUPS: ClassVar[Groups] = {
        "Part of the input": "frames resize crop",
        "The learned start": "start inner_steps",
        "Fitting a network instead": "model params epochs seconds segment_frames seed weights",
        "Devices": "gpus cpu_devices",
    }

    input: Input
    """A video file, a folder of frames, a .npy, a .yuv or a .nerv."""
    output: Output
    """A file such as .mp4, .gif, .y4m or .npy, a folder for PNGs, or - for standard output."""
    force: bool = False
    """Replace an existing output."""
    start: str | None = None
    """A start from task-train, in place of the default."""
    inner_steps: bool = False
    """First suit the start to this video, by a few steps on a copy that is damaged again."""
    model: str | None = None
    """Fit this model or preset to the video, in place of using a learned start."""
    params: str | None = None
    """Fit a network of so many values for the whole video, such as 300k."""
    epochs: int | None = None
    """Fit in so many passes over the frames."""
    seconds: float | None = None
    """Fit for about so long. With --epochs, whichever ends first."""
    resize: Resize = None
    """Resize the input first. One number is the longer side, and keeps the shape."""
    frames: FrameRange = None
    """Take only these frames."""
    segment_frames: int | None = None
    """The most frames that one network holds."""
    seed: int = 0
    """For the first weights and the order of frames."""
    input_fps: str | None = None
    """The input's rate, such as 30 or 30000/1001, if it states none or a wrong one."""
    no_audio: bool = False
    """Leave out the input's sound."""
    reference: Annotated[str | None, tyro.conf.arg(metavar="CLEAN")] = None
    """What the output should be. The scores against it, before and after, are printed."""
    gpus: int | None = None
    """Spread the frames over this many GPUs. By default, all. A fitted network uses one."""
    cpu_devices: int | None = None
    """Spread the frames over this many CPU devices. By default, two threads share one."""

    def arguments(self) -> dict[str, Any]:
        given = super().arguments()
        given["audio"] = not given.pop("no_audio")
        if self.input_fps is not None:
            given["input_fps"] = parse_rate(self.input_fps)
        if counts := {name: given.pop(name) for name in ("gpus", "cpu_devices") if name in given}:
            given["devices"] = choose_devices(**counts)
        return given


def run_task(task: Callable[..., Any], flags: TaskFlags) -> Result:
    began = time.monotonic()
    scores: Result = {}
    reference = None if flags.reference is None else Reference(flags.reference, scores.update)
    task(flags.input, flags.output, reference=reference, **flags.arguments())
    return {"output": flags.output, "seconds": time.monotonic() - began, **scores}


def summary(result: Result) -> str:
    return f"Wrote {result['output']} in {result['seconds']:.1f} s.\n{describe(result)}".strip()
