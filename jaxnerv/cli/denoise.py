"""`jaxnerv denoise`."""

import dataclasses

from jaxnerv.cli import task_flags
from jaxnerv.cli.shell import Result
from jaxnerv.tasks.denoising import denoise

summary = task_flags.summary


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(task_flags.TaskFlags):
    """Removes grain, specks and other noise, of a level that it finds itself."""


def run(flags: Flags) -> Result:
    return task_flags.run_task(denoise, flags)
