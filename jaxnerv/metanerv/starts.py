"""Learned starts as safetensors files."""

import dataclasses
import math
import os
from pathlib import Path

import jax

from jaxnerv.data.clips import ClipShape
from jaxnerv.errors import InputError
from jaxnerv.format.checked_weights import CheckedFormat
from jaxnerv.learn import Start, init_start
from jaxnerv.losses import Loss
from jaxnerv.metanerv.general import cosine_start, sized_start
from jaxnerv.models import ModelConfig
from jaxnerv.models.contract import Size
from jaxnerv.models.general import GeneralConfig
from jaxnerv.models.table import MODELS, config_from_dict, config_to_dict
from jaxnerv.run.weight_files import Tree, require_shapes

FORMAT_VERSION = 1
START_FILE = "start.safetensors"
_FORMAT = CheckedFormat(
    name="start",
    version=FORMAT_VERSION,
    file_name=START_FILE,
    shipped_in=Path(__file__).parents[1] / "assets" / "starts",
    command="meta-train",
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LearnedStart:
    """A start, with the model, loss and kind of clip that its rates were learned for."""

    start: Start
    """The weights and their rates, for `learn.adapt`."""
    model: ModelConfig
    """The config of the network."""
    loss: Loss
    """The inner loss, which the rates suit."""
    frames: int
    """The frames in a clip."""
    frame_stride: int
    """The clips took one frame in this many."""

    @property
    def clip_shape(self) -> ClipShape:
        return ClipShape(size=self.model.size, frames=self.frames, stride=self.frame_stride)

    @property
    def is_general(self) -> bool:
        """Whether it serves frames of any size."""
        return isinstance(self.model, GeneralConfig)

    def at_size(self, size: Size) -> tuple[ModelConfig, Start]:
        """The model and the start for `learn.adapt`, for clips of this (width, height)."""
        if isinstance(self.model, GeneralConfig):
            model = dataclasses.replace(self.model, size=size)
            return model, sized_start(model, self.start)
        if size != self.model.size:
            raise InputError(
                "This start serves only {}x{}. `general` serves any size.".format(*self.model.size)
            )
        return self.model, self.start


def save_start(path: Path, learned: LearnedStart) -> None:
    """Writes the file atomically."""
    description = {
        "model": config_to_dict(learned.model),
        "loss": dataclasses.asdict(learned.loss),
        "inner_steps": learned.start.steps,
        "frames": learned.frames,
        "frame_stride": learned.frame_stride,
    }
    _FORMAT.save(path, description, learned.start._asdict())


def load_start(name_or_file: str | os.PathLike[str]) -> LearnedStart:
    """Loads a start that MetaNeRV has learned.

    Args:
        name_or_file: general, natural or ultrasound; a start's file; or a run's folder.

    Examples:
        >>> learned = jaxnerv.load_start("natural")
        >>> learned.frames, learned.model.size, learned.start.steps
        (8, (80, 60), 3)
    """
    return _FORMAT.load(name_or_file, _parse)


def _parse(description: Tree, weights: Tree) -> LearnedStart:
    model = config_from_dict(description["model"], MODELS | {GeneralConfig.name: GeneralConfig})
    loss = Loss(**description["loss"])
    steps, frames, stride = (description[key] for key in ("inner_steps", "frames", "frame_stride"))
    if not all(type(count) is int and count > 0 for count in (steps, frames, stride)):
        raise ValueError("a count is not a positive integer")
    if not all(type(x) in (int, float) and 0 <= x < math.inf for x in dataclasses.astuple(loss)):
        raise ValueError("a weight of the loss is not a number")
    if isinstance(model, GeneralConfig):
        if frames != model.frames:
            raise ValueError("its groups are of two lengths")
        expected = jax.eval_shape(lambda: cosine_start(jax.random.key(0), model, steps=steps))
    else:
        expected = jax.eval_shape(lambda x: init_start(x, steps=steps), model.weight_shapes())
    require_shapes(weights, expected._asdict())
    start = Start(**weights)
    return LearnedStart(start=start, model=model, loss=loss, frames=frames, frame_stride=stride)
