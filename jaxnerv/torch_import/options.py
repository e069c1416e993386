"""What the user says about a checkpoint, and what is made of the two."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.layers.activations import ACTIVATIONS
from jaxnerv.models.contract import ModelConfig, Size
from jaxnerv.torch_import.checkpoint import State
from jaxnerv.video.source import VideoSource

_CHOICES = {
    "activation": tuple(ACTIVATIONS),
    "squash": ("tanh", "sigmoid"),
    "norm": ("none", "instance"),
}


class Network(NamedTuple):
    """A checkpoint in our terms."""

    config: ModelConfig
    weights: State
    """The decoder's, by path."""
    codes: np.ndarray | None
    frames: int


@dataclasses.dataclass(kw_only=True)
class Options:
    """The settings that a checkpoint doesn't hold. None stands for one that was not given."""

    video: VideoSource | None
    frames: int | None
    size: Size | None
    activation: Any
    base: float | None
    squash: str | None
    norm: str | None
    assumed: list[str] = dataclasses.field(default_factory=list)
    """The defaults that were used, as flags."""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(
                    f"--{name} {getattr(self, name)!r:.40} is not supported. "
                    f"The choices are {', '.join(choices)}."
                )
        if self.frames is not None and not 0 < self.frames <= limits.SEGMENT_FRAMES:
            raise InputError(f"--frames must be from 1 to {limits.SEGMENT_FRAMES:,}.")
        if self.base is not None and not 0 < self.base < math.inf:
            raise InputError("--base must be a positive number.")
        if self.size is not None and min(self.size) < 1:
            raise InputError("--size must be positive.")

    def given_or(self, name: str, default: Any) -> Any:
        """A setting, or else the authors' default, which is noted."""
        if getattr(self, name) is not None:
            return getattr(self, name)
        shown = "{}x{}".format(*default) if name == "size" else default
        self.assumed.append(f"--{name} {shown}")
        return default

    def frame_count(self, stored: int | None = None) -> int | None:
        """The number on which the checkpoint, the flag and the video agree, if any gives one."""
        filmed = None if self.video is None else len(self.video.timing())
        counts = {"the checkpoint": stored, "--frames": self.frames, "--video": filmed}
        known = {source: count for source, count in counts.items() if count is not None}
        if len(set(known.values())) > 1:
            claims = ", ".join(f"{count} from {source}" for source, count in known.items())
            raise InputError(f"the numbers of frames differ: {claims}.")
        count = next(iter(known.values()), None)
        limits.require(count or 0, limits.SEGMENT_FRAMES, "frames in a segment")
        return count

    def uses_instance_norm(self, *, has_norm: bool, has_batch_norm: bool) -> bool:
        if has_batch_norm and self.norm is not None:
            raise InputError("it has batch norm. Leave out --norm.")
        if has_norm and self.norm == "none":
            raise InputError("it has instance norm. Leave out --norm.")
        return not has_batch_norm and (has_norm or self.given_or("norm", "none") == "instance")
