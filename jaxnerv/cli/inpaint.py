"""`jaxnerv inpaint`."""

import dataclasses

from jaxnerv.cli import task_flags
from jaxnerv.cli.shell import Result
from jaxnerv.tasks.inpainting import inpaint

summary = task_flags.summary


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(task_flags.TaskFlags):
    """Fills the masked pixels of a video, and leaves the others as they are."""

    mask: str
    """An image, or a video or folder with one per frame: white where the video is to be filled."""
    invert_mask: bool = False
    """Fill where the mask is black instead."""


def run(flags: Flags) -> Result:
    return task_flags.run_task(inpaint, flags)
