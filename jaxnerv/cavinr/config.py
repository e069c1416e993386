"""What a run of CAVINR or one of its baselines is made of, and its presets."""

import dataclasses
import math
from typing import Any, Literal

from jaxnerv.data.clips import Augmentation, ClipShape
from jaxnerv.errors import InputError
from jaxnerv.models.cavinr import PRESETS as MODELS
from jaxnerv.models.cavinr import CAVINRConfig, as_anr
from jaxnerv.models.fastnerv import FastNeRVConfig
from jaxnerv.models.hypernetwork import HypernetworkConfig
from jaxnerv.models.perceptrons import GINRConfig, TransINRConfig
from jaxnerv.models.table import config_to_dict

Optimiser = Literal["adamw", "muon"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class CAVINRTrainConfig:
    """Checked when made. The defaults are the paper's: 150 epochs of 10,000 clips on 8 GPUs."""

    model: HypernetworkConfig
    steps: int = 93_750
    batch: int = 16
    optimiser: Optimiser = "adamw"
    rate: float = 1e-4
    warmup: float = 10 / 150
    samples: int = 0
    """Pixels of each clip that a step scores; 0 for all."""
    jitter: float = 0.0
    """The deviation, in pixels, by which sampled coordinates move."""
    between_frames: float = 0.0
    """The share of the samples that lie between frames, where the target is their blend."""
    token_cost: float = 0.0
    """Above 0, tokens are trained to be cheap to store, and to survive rounding."""
    augment: Augmentation = "none"
    frame_stride: int | None = None
    """None spreads a clip's frames evenly over its whole video."""
    view: tuple[int, int] | None = None
    """Clips are tiles of frames of about this size, rather than whole frames."""
    crop: tuple[int, int] | None = None
    """Only this much of the middle of each video is used."""
    seed: int = 0
    block: int | None = None
    """The side of a block of queries, in place of the model's. It changes no result."""

    def __post_init__(self) -> None:
        for name in ("steps", "batch", "rate", "frame_stride"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be a positive number.")
        for name in ("samples", "jitter", "token_cost", "seed"):
            if not 0 <= getattr(self, name) < 2**32:
                raise InputError(f"--{name.replace('_', '-')} must be from 0 to {2**32 - 1}.")
        if not 0 <= self.between_frames <= 1:
            raise InputError("--between-frames is a share from 0 to 1.")
        if self.samples and not isinstance(self.model, CAVINRConfig):
            raise InputError(f"{self.model.name} draws whole frames. Leave out --samples.")
        if self.view and any(x > y for x, y in zip(self.model.clip_size, self.view, strict=True)):
            raise InputError("This preset cuts tiles from {}x{}. Lower --size.".format(*self.view))
        if (self.jitter or self.between_frames) and not self.samples:
            raise InputError("--jitter and --between-frames move samples. Give --samples too.")

    @property
    def clip_shape(self) -> ClipShape:
        size, frames = self.model.clip_size, self.model.clip_frames
        return ClipShape(
            size=size, frames=frames, stride=self.frame_stride, view=self.view, crop=self.crop
        )

    def to_dict(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self) | {"model": config_to_dict(self.model)}
        left_out = ("block",) if self.crop else ("block", "crop")  # older runs lack a crop
        return {name: x for name, x in fields.items() if name not in left_out}


_SMALL = CAVINRTrainConfig(
    model=MODELS["small"],
    steps=2000,
    batch=16,
    optimiser="muon",
    rate=5e-3,
    warmup=0.03,
    samples=256,
    between_frames=0.2,
    token_cost=2e-4,
    augment="strong",
    frame_stride=1,
    view=(320, 240),
)
_SMALL_ENCODER: dict[str, Any] = {
    "clip_size": (16, 16),
    "patch": 4,
    "patch_frames": 2,
    "width": 64,
    "layers": 2,
    "heads": 2,
    "head_width": 16,
    "feed_forward": 96,
}
_SMALL_PERCEPTRON: dict[str, Any] = _SMALL_ENCODER | {"frequencies": 6, "space_sigma": 16.0}
_SMALL_BASELINES = (
    FastNeRVConfig(
        **_SMALL_ENCODER, strides=(2, 2, 2, 2), token_counts=(4, 4, 2), token_widths=(16, 36, 24)
    ),
    TransINRConfig(**_SMALL_PERCEPTRON, hidden=55, groups=1),
    GINRConfig(**_SMALL_PERCEPTRON, hidden=64, mlp_depth=6, rank=4),
)
DEFAULT_PRESET = "small"
PRESETS = {
    "small": _SMALL,
    "small-anr": dataclasses.replace(_SMALL, model=as_anr(MODELS["small"])),
    **{
        f"small-{x.name}": dataclasses.replace(
            _SMALL, model=x, samples=0, between_frames=0, token_cost=0
        )
        for x in _SMALL_BASELINES
    },
    **{name: CAVINRTrainConfig(model=MODELS[name]) for name in ("s", "m", "l")},
    "anr": CAVINRTrainConfig(model=as_anr(MODELS["s"])),
    "fastnerv": CAVINRTrainConfig(model=FastNeRVConfig()),
    "transinr": CAVINRTrainConfig(model=TransINRConfig()),
    "ginr": CAVINRTrainConfig(model=GINRConfig()),
}
