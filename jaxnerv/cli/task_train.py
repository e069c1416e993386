"""`jaxnerv task-train`."""

import dataclasses
from pathlib import Path
from typing import Literal

import tyro

from jaxnerv.cli.shell import Result
from jaxnerv.cli.training_flags import TrainingFlags
from jaxnerv.cli.video_flags import optional_size
from jaxnerv.restoration.training import PRESETS, Settings, train_start


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(TrainingFlags):
    """Learns a task's start from your own clean clips. Unset flags follow the preset."""

    task: Literal["denoise", "inpaint", "interpolate", "upscale"]
    """What the start is for."""
    out: Path = Path("runs/task")
    """The run's folder, here or in gs:// or s3://. The same command resumes in it."""
    preset: str = "meta"
    """meta goes on from the shipped start, with inner steps. scratch begins at random, without."""
    start: str | None = None
    """Go on from this file or run's folder."""
    examples: int | None = None
    """How many shots to damage, align and hold in memory, at about 3 MB each."""
    rate: float | None = None
    """The peak learning rate."""
    frame_stride: tyro.conf.Suppress[None] = None
    augment: tyro.conf.Suppress[None] = None


def resolve(flags: Flags) -> Settings:
    given = {x.name: getattr(flags, x.name, None) for x in dataclasses.fields(Settings)}
    given["crop"] = optional_size(flags.crop)
    changes = {name: x for name, x in given.items() if x is not None}
    return dataclasses.replace(flags.choose(PRESETS), **changes)


def run(flags: Flags) -> Result:
    return flags.train(train_start, resolve, lambda settings, *_: settings, may_simulate=True)


def summary(result: Result) -> str:
    before = ", from {psnr_before:.2f}" * ("psnr_before" in result)
    saved = "Saved in {out}: start.safetensors, results.json"
    return f"On damaged shots of unseen clips: PSNR {{psnr:.2f}} dB{before}.\n{saved}".format(
        **result
    )
