"""A task's learned start as a file."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax

from jaxnerv import learn
from jaxnerv.errors import InputError
from jaxnerv.format.checked_weights import CheckedFormat
from jaxnerv.restoration.network import Shape
from jaxnerv.restoration.objective import first_start
from jaxnerv.restoration.table import TASKS
from jaxnerv.run.weight_files import checksum_of, require_shapes

FORMAT = CheckedFormat(
    name="task start",
    version=1,
    file_name="start.safetensors",
    shipped_in=Path(__file__).parents[1] / "assets" / "task_starts",
    command="task-train",
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TaskStart:
    task: str
    shape: Shape
    start: learn.Start
    """The network's weights, and the rates of the inner steps, which move its code alone."""

    @property
    def checksum(self) -> str:
        return checksum_of(self.start._asdict())


def save_task_start(path: Path, learned: TaskStart) -> None:
    description = {"task": learned.task, "widths": learned.shape.widths}
    FORMAT.save(path, description, learned.start._asdict())


def load_task_start(task: str, name: str | os.PathLike[str] | None = None) -> TaskStart:
    """The shipped one, or else a file or a run's folder."""

    def parse(description: dict[str, Any], tensors: dict[str, Any]) -> TaskStart:
        if description["task"] != task:
            raise InputError(f"it was learned for {description['task']!r:.40}, not for {task}.")
        fine, middle, coarse = description["widths"]
        if not all(type(width) is int and width > 0 for width in (fine, middle, coarse)):
            raise ValueError("a width is not a positive integer")
        shape = dataclasses.replace(TASKS[task].shape, widths=(fine, middle, coarse))
        expected = jax.eval_shape(lambda: first_start(jax.random.key(0), shape))
        require_shapes(tensors, expected._asdict())
        return TaskStart(task=task, shape=shape, start=learn.Start(**tensors))

    return FORMAT.load(task if name is None else name, parse)
