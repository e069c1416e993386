"""Everything that decides a meta-training run's result, and the presets."""

import dataclasses
import math
from typing import Any, Literal

from jaxnerv.data.clips import Augmentation, ClipShape
from jaxnerv.errors import InputError
from jaxnerv.losses import L1_SSIM, MSE, Loss
from jaxnerv.models import ENeRVConfig, NeRVConfig
from jaxnerv.models.contract import Size, count_values
from jaxnerv.models.enerv import PRESETS as ENERV_PRESETS
from jaxnerv.models.general import DECODER, GeneralConfig
from jaxnerv.models.stages import StagedConfig
from jaxnerv.models.table import config_to_dict

LossName = Literal["mse", "l1-ssim"]

_GENERAL_VIEW = (854, 480)  # its clips are tiles, cut from frames of at most about this size
_GENERAL_SCORED = (320, 240)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MetaTrainConfig:
    """A meta-training run."""

    model: StagedConfig | GeneralConfig
    """Spatial guidance is the model's `all_heads`."""
    steps: int
    batch: int = 1
    """Clips per outer step, over all devices."""
    frames: int = 8
    frame_stride: int = 2
    crop: Size | None = None
    """Only this much of the middle of each video is used."""
    augment: Augmentation = "strong"
    loss: LossName = "mse"
    """l1-ssim is the paper's. With mse the outer loss is the mean logarithm, that is, PSNR."""
    inner_steps: int = 3
    inner_rate: float = 0.05
    """The share of the loss that the first inner step would remove, were the loss linear."""
    outer_rate: float = 1e-2
    """Adam's peak rate for the weights."""
    log_rate_rate: float = 0.1
    """Adam's peak rate for the logarithms of the inner rates."""
    init_gain: float = 2.2
    """Scales the random kernels: PyTorch's default lets the signal fade from layer to layer."""
    conditioned: bool = False
    """For E-NeRV: begin as `metanerv.enerv` says, and not from random weights."""
    ramp: float = 0.25
    """The share of the run over which temporal guidance adds frames; 0 switches it off."""
    buckets: int = 2
    """The most clip lengths, and so compilations, that temporal guidance uses."""
    first_order: bool = False
    remat: bool = False
    chunk: int | None = None
    """Frames in memory at a time."""
    unroll: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        counts = ("steps", "batch", "frames", "frame_stride", "inner_steps", "buckets", "chunk")
        for name in (*counts, "inner_rate", "outer_rate", "log_rate_rate", "init_gain"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be above zero, not {value}.")
        if self.conditioned and not isinstance(self.model, ENeRVConfig):
            raise InputError(f"Only E-NeRV has a conditioned start, and this is {self.model.name}.")
        if not 0 <= self.ramp <= 1:
            raise InputError(f"--ramp is a share of the run, from 0 to 1, not {self.ramp}.")
        if not 0 <= self.seed < 2**31:
            raise InputError(f"--seed must be from 0 to {2**31 - 1}, not {self.seed}.")

    @property
    def inner_loss(self) -> Loss:
        return MSE if self.loss == "mse" else L1_SSIM

    @property
    def clip_shape(self) -> ClipShape:
        view = _GENERAL_VIEW if isinstance(self.model, GeneralConfig) else None
        return ClipShape(
            size=self.model.size,
            frames=self.frames,
            stride=self.frame_stride,
            view=view,
            crop=self.crop,
        )

    @property
    def scored_shape(self) -> ClipShape:
        """That of the unseen clips. For `general` they are whole pictures, not tiles."""
        if isinstance(self.model, GeneralConfig):
            return ClipShape(size=_GENERAL_SCORED, frames=self.frames, crop=self.crop)
        return self.clip_shape

    def learned_params(self) -> int:
        """The weights in the start."""
        shapes = self.model.weight_shapes()
        return count_values(shapes[DECODER] if isinstance(self.model, GeneralConfig) else shapes)

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain data, less those that change only speed and memory."""
        fields = dataclasses.asdict(self) | {"model": config_to_dict(self.model)}
        unset = (x for x in ("conditioned", "crop") if not fields[x])  # older runs lack these
        left_out = ("remat", "chunk", "unroll", *unset)
        return {name: x for name, x in fields.items() if name not in left_out}


def resized_model(model: Any, *, size: Size | None, params: int | None) -> Any:
    """`model`, or the solver's model of the same kind for another size or budget."""
    if size is None and params is None:
        return model
    if isinstance(model, GeneralConfig):  # the size is that of the tiles
        return dataclasses.replace(model, size=size or model.size)
    budget = params or model.count_params()
    return model.solve(size=size or model.size, params=budget, all_heads=model.all_heads)


# A large seed map gives three gradient steps the most values to write a clip into.
_NERV = NeRVConfig(
    size=(80, 60), strides=(2, 2), widths=(24, 12), seed_width=20, stem=43, all_heads=True
)
# Nearly all of its weights are in the first stage, where three steps can write a clip.
_ENERV = ENeRVConfig(
    size=(80, 60),
    strides=(10, 2),
    widths=(20, 12),
    seed_width=60,
    stem=32,
    token_width=32,
    feed_forward=16,
    head_width=2,
    style_width=16,
    levels=20,
    all_heads=True,
)

DEFAULT_PRESET = "quick"
PRESETS = {
    "quick": MetaTrainConfig(
        model=dataclasses.replace(_NERV, widths=(16, 8), seed_width=16, stem=32),
        steps=150,
        batch=8,
        ramp=0.4,
    ),
    "small": MetaTrainConfig(model=_NERV, steps=2400, ramp=0.1, unroll=True),
    "small-enerv": MetaTrainConfig(model=_ENERV, steps=2400, ramp=0.1, conditioned=True),
    # The paper's recipe in miniature: its loss, and five stages from a seed map of 4×3.
    "small-paper": MetaTrainConfig(
        model=dataclasses.replace(
            _ENERV,
            size=(128, 96),
            strides=(2, 2, 2, 2, 2),
            widths=(128, 32, 16, 12, 8),
            seed_width=96,
        ),
        steps=300,
        frames=4,
        loss="l1-ssim",
        outer_rate=3e-3,
        conditioned=True,
        ramp=0.5,
    ),
    "medium": MetaTrainConfig(
        model=dataclasses.replace(_NERV, size=(160, 120), widths=(16, 8), seed_width=12, stem=64),
        frames=16,
        steps=800,
        buckets=3,
    ),
    "general": MetaTrainConfig(
        model=GeneralConfig(size=(64, 64)),
        steps=32_000,
        batch=2,
        frames=GeneralConfig.frames,
        augment="mild",
        outer_rate=2e-3,
        log_rate_rate=5e-3,
        ramp=0,
        buckets=1,
    ),
    # The paper's model and clips. It gives no run length. The rates come from `--study ladder`.
    "paper": MetaTrainConfig(
        model=dataclasses.replace(ENERV_PRESETS["enerv"], all_heads=True),
        steps=20_000,
        frames=60,
        frame_stride=1,
        augment="none",
        loss="l1-ssim",
        outer_rate=3e-4,
        inner_rate=0.15,
        conditioned=True,
        buckets=4,
        remat=True,
        chunk=4,
    ),
}

_FROM_RANDOM: Any = {"conditioned": False, "init_gain": 2.8, "inner_rate": 0.01}
FIRST_PRESETS = {
    "small-enerv": dataclasses.replace(
        PRESETS["small-enerv"],
        model=ENeRVConfig(
            size=(80, 60),
            strides=(5, 2, 2),
            widths=(32, 16, 12),
            seed_width=64,
            stem=256,
            token_width=96,
            feed_forward=96,
            head_width=8,
            style_width=64,
            levels=40,
            all_heads=True,
        ),
        outer_rate=1.5e-3,
        log_rate_rate=0.03,
        **_FROM_RANDOM,
    ),
    "paper": dataclasses.replace(
        PRESETS["paper"], outer_rate=1e-4, log_rate_rate=1e-2, **_FROM_RANDOM
    ),
}
"""What those names meant in version 0.1. A run that was begun so goes on so."""
