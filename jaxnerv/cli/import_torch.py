"""`jaxnerv import-torch`."""

import dataclasses
from typing import ClassVar

from jaxnerv.cli.manual import COMMON
from jaxnerv.cli.shell import Groups, Result
from jaxnerv.cli.video_flags import Input, Output, ReadingFlags, Size
from jaxnerv.format.quantise import MOST_BITS
from jaxnerv.torch_import.importing import import_torch


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ReadingFlags):
    """Turns a checkpoint of the NeRV or HNeRV authors' code into a .nerv. Nothing in it is run."""

    GROUPS: ClassVar[Groups] = {
        COMMON: "video frames activation bits force",
        "Further settings of the training": "size crop base squash norm fps",
    }

    input: Input
    """The .pth file."""
    output: Output
    """The .nerv to write."""
    force: bool = False
    """Replace an existing output."""
    video: str | None = None
    """What it was trained on: for the frame count, the timing, and embeddings if it has none."""
    frames: int | None = None
    """The number of frames, for NeRV."""
    size: Size = None
    """The size of NeRV's frames, or of the centre crop of --video for HNeRV."""
    activation: str | None = None
    """gelu, swish, relu or leaky_relu. NeRV needs it; HNeRV's default is gelu."""
    base: float | None = None
    """That of NeRV's positional encoding. By default, 1.25."""
    squash: str | None = None
    """What follows the head: tanh, the default, or sigmoid."""
    norm: str | None = None
    """none or instance, where the checkpoint doesn't show which."""
    fps: str | None = None
    """The rate, such as 24 or 30000/1001. By default, the timing of --video, or else 25."""
    bits: int = MOST_BITS
    """From 2 to 16, for each stored value."""


def run(flags: Flags) -> Result:
    report = import_torch(flags.input, flags.output, **flags.arguments())
    return {"output": flags.output, **dataclasses.asdict(report)}


def summary(result: Result) -> str:
    return (
        "Wrote {output}: {model}, {frames} frames of {width}x{height} in {bytes:,} bytes "
        "({bpp:.4f} bpp)."
    ).format(**result)
