"""`jaxnerv interpolate`."""

import dataclasses
import re
from fractions import Fraction
from typing import Annotated, Any

import tyro

from jaxnerv.cli import task_flags
from jaxnerv.cli.shell import Result
from jaxnerv.errors import InputError
from jaxnerv.tasks.interpolation import interpolate

summary = task_flags.summary


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(task_flags.TaskFlags):
    """Raises the frame rate, with new frames between the given ones."""

    factor: Annotated[str | int, tyro.conf.arg(metavar="NUMBER")] = 2  # text if it was given
    """How many times as high the rate becomes, such as 4, 2.5 or 3/2."""
    fps: str | None = None
    """The output's constant rate, such as 60 or 60000/1001, in place of --factor."""
    even_out: bool = False
    """Replace frames that repeat, as in animation on twos or film at 30 frames a second."""

    def arguments(self) -> dict[str, Any]:
        if isinstance(self.factor, int):
            return super().arguments()
        if self.fps is not None:
            raise InputError("Give --factor or --fps, not both.")
        if not re.fullmatch(r"\d{1,6}(\.\d{1,3}|/[1-9]\d{0,5})?", self.factor.strip()):
            raise InputError(f"{self.factor!r} is no factor. Write it like 2, 2.5 or 3/2.")
        return super().arguments() | {"factor": Fraction(self.factor)}


def run(flags: Flags) -> Result:
    return task_flags.run_task(interpolate, flags)
