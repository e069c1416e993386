"""`jaxnerv upscale`."""

import dataclasses

from jaxnerv.cli import task_flags
from jaxnerv.cli.shell import Result
from jaxnerv.tasks.upscaling import upscale

summary = task_flags.summary


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(task_flags.TaskFlags):
    """Enlarges a video."""

    factor: int = 2
    """How many times as wide and high the frames become."""
    weights: str | None = None
    """A model from cavinr-train, in place of the shipped one."""


def run(flags: Flags) -> Result:
    return task_flags.run_task(upscale, flags)
