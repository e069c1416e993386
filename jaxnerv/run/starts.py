"""Learned starts as safetensors files."""

import dataclasses
import json
import math
import os
from pathlib import Path

import jax
import numpy as np
import safetensors
import safetensors.numpy
from flax import traverse_util

from jaxnerv.errors import InputError
from jaxnerv.learn import Start, init_start
from jaxnerv.losses import Loss
from jaxnerv.models import ModelConfig
from jaxnerv.models.table import config_from_dict, config_to_dict
from jaxnerv.outputs import atomic_output
from jaxnerv.video.clips import ClipShape

FORMAT_VERSION = 1
START_FILE = "start.safetensors"
_SHIPPED = Path(__file__).parents[1] / "assets" / "starts"


@dataclasses.dataclass(frozen=True, kw_only=True)
class LearnedStart:
    """A start, with the model, loss and kind of clip that its rates were learned for."""

    start: Start
    model: ModelConfig
    loss: Loss
    frames: int
    frame_stride: int

    @property
    def clip_shape(self) -> ClipShape:
        return ClipShape(size=self.model.size, frames=self.frames, stride=self.frame_stride)


def save_start(path: Path, learned: LearnedStart) -> None:
    """Writes the file atomically."""
    description = {
        "format": "start",
        "version": FORMAT_VERSION,
        "model": config_to_dict(learned.model),
        "loss": dataclasses.asdict(learned.loss),
        "inner_steps": learned.start.steps,
        "frames": learned.frames,
        "frame_stride": learned.frame_stride,
    }
    tensors = {name: np.ascontiguousarray(x) for name, x in _by_name(learned.start).items()}
    with atomic_output(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(tensors, {"jaxnerv": json.dumps(description)}))


def load_start(name_or_file: str | os.PathLike[str]) -> LearnedStart:
    """A shipped start by name ("natural", "ultrasound"), a start's file, or a run's folder."""
    shipped = {path.stem: path for path in sorted(_SHIPPED.glob("*.safetensors"))}
    path = Path(name_or_file)
    if isinstance(name_or_file, str) and name_or_file in shipped:
        path = shipped[name_or_file]
    elif path.is_dir():
        path /= START_FILE
    if not path.is_file():
        raise InputError(
            f"There is no start at {path}. Give a file from meta-train, or one of: "
            f"{', '.join(shipped)}."
        )
    try:
        return _read(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or is no jaxnerv start. Give a file that meta-train wrote."
        ) from error


def _read(path: Path) -> LearnedStart:
    with safetensors.safe_open(path, "numpy") as file:
        description = json.loads(file.metadata()["jaxnerv"])
        if description["format"] != "start":
            raise ValueError("another kind of file")
        if description["version"] > FORMAT_VERSION:
            raise InputError(
                f"its format version, {description['version']}, is newer than this jaxnerv's "
                f"({FORMAT_VERSION}). Upgrade jaxnerv."
            )
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118

    model, loss = config_from_dict(description["model"]), Loss(**description["loss"])
    steps, frames, stride = (description[key] for key in ("inner_steps", "frames", "frame_stride"))
    if not all(type(count) is int and count > 0 for count in (steps, frames, stride)):
        raise ValueError("a count is not a positive integer")
    if not all(type(x) in (int, float) and 0 <= x < math.inf for x in dataclasses.astuple(loss)):
        raise ValueError("a weight of the loss is not a number")
    expected = _by_name(jax.eval_shape(lambda x: init_start(x, steps=steps), model.weight_shapes()))
    found, wanted = ({k: (x.shape, x.dtype) for k, x in t.items()} for t in (tensors, expected))
    if found != wanted or not all(np.isfinite(x).all() for x in tensors.values()):
        raise ValueError("the tensors are not those of the model")
    start = Start(**traverse_util.unflatten_dict(tensors, sep="/"))
    return LearnedStart(start=start, model=model, loss=loss, frames=frames, frame_stride=stride)


def _by_name(start: Start) -> dict[str, np.ndarray]:
    return traverse_util.flatten_dict(start._asdict(), sep="/")
