"""`jaxnerv interpolate`."""

import dataclasses

from jaxnerv.cli import task_flags
from jaxnerv.cli.shell import Result
from jaxnerv.tasks.interpolation import interpolate

summary = task_flags.summary


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(task_flags.TaskFlags):
    """Raises the frame rate, with new frames between the given ones.

    It fits their motion. With --model or --params, it fits a network and blends its codes.
    """

    factor: int = 2
    """How many times as high the rate becomes."""


def run(flags: Flags) -> Result:
    return task_flags.run_task(interpolate, flags)
