"""`jaxnerv meta-train`."""

import dataclasses
from pathlib import Path
from typing import Any, ClassVar

from jaxnerv.cli.adapt import score_table
from jaxnerv.cli.shell import Groups, Result
from jaxnerv.cli.training_flags import Switch, TrainingFlags
from jaxnerv.cli.values import parse_count
from jaxnerv.cli.video_flags import optional_size
from jaxnerv.errors import InputError
from jaxnerv.metanerv.config import (
    DEFAULT_PRESET,
    FIRST_PRESETS,
    PRESETS,
    LossName,
    MetaTrainConfig,
    resized_model,
)
from jaxnerv.metanerv.memory import within_memory
from jaxnerv.metanerv.pipeline import meta_train
from jaxnerv.models.general import GeneralConfig
from jaxnerv.run import hosts
from jaxnerv.run.folders import begun_config


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(TrainingFlags):
    """Learns a start from clips, and scores it on unseen ones. Unset flags follow the preset."""

    GROUPS: ClassVar[Groups] = {
        "The model and its guidance": "params spatial_guidance temporal_guidance ramp",
        "Meta-learning": "loss inner_steps inner_rate outer_rate first_order",
        "Memory": "remat chunk",
    }

    out: Path = Path("runs/metanerv")
    """The run's folder, here or in gs:// or s3://. The same command resumes in it."""
    preset: str = DEFAULT_PRESET
    """Any size: general. NeRV: quick, small, medium. E-NeRV: small-enerv, small-paper, paper."""
    params: str | None = None
    """Another parameter budget, such as 300k."""
    size: str | None = None
    """Another frame size, WIDTHxHEIGHT. For general, that of the tiles that it trains on."""
    frames: int | None = None
    """Frames per clip."""
    spatial_guidance: Switch | None = None
    """Score a head after every stage."""
    temporal_guidance: Switch | None = None
    """Begin with one frame per clip, and add more."""
    ramp: float | None = None
    """The share of the run over which temporal guidance adds frames."""
    loss: LossName | None = None
    """l1-ssim is the paper's; mse learns faster."""
    inner_steps: int | None = None
    """Gradient steps per clip."""
    inner_rate: float | None = None
    """Sets the first inner rates: the share of the loss that a step would remove."""
    outer_rate: float | None = None
    """Adam's peak rate for the start's weights."""
    first_order: bool = False
    """Leave out second derivatives: faster and smaller, but it learns less."""
    remat: Switch | None = None
    """Recompute inner steps in the backward pass, to save memory. A GPU chooses by itself."""
    chunk: int | None = None
    """Hold this many frames in memory at a time. A GPU holds as many as it can."""


def resolve(flags: Flags) -> MetaTrainConfig:
    """The preset, with the flags that were given in its place."""
    begun = hosts.on_lead(lambda: begun_config(flags.out))
    preset = flags.choose(
        PRESETS | FIRST_PRESETS if begun and "conditioned" not in begun else PRESETS
    )
    if flags.preset == "paper":
        preset = flags.as_begun(preset, augment="strong")
    model = resized_model(
        preset.model,
        size=optional_size(flags.size),
        params=None if flags.params is None else parse_count(flags.params),
    )
    if isinstance(model, GeneralConfig):
        _check_for_general(flags)
        model = dataclasses.replace(model, frames=max(flags.frames or model.frames, 1))
    if flags.spatial_guidance is not None:
        model = dataclasses.replace(model, all_heads=flags.spatial_guidance == "on")
    given: dict[str, Any] = {
        x.name: getattr(flags, x.name, None) for x in dataclasses.fields(preset)
    }
    given |= {"model": model, "remat": flags.remat and flags.remat == "on"}
    given["crop"] = optional_size(flags.crop)
    if flags.temporal_guidance == "off":
        if flags.ramp:
            raise InputError("--ramp is for temporal guidance, which is off. Leave one out.")
        given["ramp"] = 0.0
    elif flags.temporal_guidance == "on" and flags.ramp is None:
        given["ramp"] = preset.ramp or MetaTrainConfig.ramp
    return dataclasses.replace(preset, **{name: x for name, x in given.items() if x is not None})


def _check_for_general(flags: Flags) -> None:
    for name in ("params", "inner_rate", "chunk", "loss"):
        if getattr(flags, name) not in (None, "mse"):
            raise InputError(f"general has no use for --{name.replace('_', '-')}. Leave it out.")


def run(flags: Flags) -> Result:
    sized = flags.params or flags.size or flags.frames
    may_simulate = not sized and flags.preset == DEFAULT_PRESET

    def suited(settings: MetaTrainConfig, memory: float, clips: int) -> MetaTrainConfig:
        given = {x: getattr(settings, x) for x in ("remat", "chunk") if getattr(flags, x)}
        return dataclasses.replace(within_memory(settings, memory, clips), **given)

    return flags.train(meta_train, resolve, suited, may_simulate=may_simulate)


def summary(result: Result) -> str:
    saved = f"Saved in {result['out']}: start.safetensors, steps.png, psnr.png, results.json"
    return f"{score_table(result)}\n{saved}"
