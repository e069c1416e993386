"""`jaxnerv cavinr-train`."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxnerv.cavinr.config import DEFAULT_PRESET, PRESETS, CAVINRTrainConfig, Optimiser
from jaxnerv.cavinr.pipeline import train_model
from jaxnerv.cavinr.training import within_memory
from jaxnerv.cli.shell import Result
from jaxnerv.cli.training_flags import Switch, TrainingFlags
from jaxnerv.cli.video_flags import optional_size
from jaxnerv.errors import InputError
from jaxnerv.models.cavinr import CAVINRConfig


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(TrainingFlags):
    """Trains a model that encodes unseen video in one pass. Unset flags follow the preset."""

    out: Path = Path("runs/cavinr")
    """The run's folder, here or in gs:// or s3://. The same command resumes in it."""
    preset: str = DEFAULT_PRESET
    """For a CPU: small, small-anr or small-fastnerv. The paper's: s, m, l, anr or fastnerv."""
    frames: int | None = None
    """Frames per clip. The paper has 4, 8 and 16."""
    optimiser: Optimiser | None = None
    """adamw is the paper's; muon learns faster."""
    rate: float | None = None
    """The peak learning rate."""
    samples: int | None = None
    """Score this many random pixels of each clip in a step; 0 for all."""
    jitter: float | None = None
    """Move the sampled coordinates by about this many pixels."""
    between_frames: float | None = None
    """The share of the samples to put between frames, so that any time can be drawn."""
    token_cost: float | None = None
    """The weight of the tokens' size in the loss."""
    yuv: Switch | None = None
    """Work in YUV rather than RGB."""
    block_queries: Switch | None = None
    """Decode a block of pixels at a time, to save memory."""
    convolutional_tokenizer: Switch | None = None
    """Embed patches by a convolution rather than by unfolding."""
    axis_adaptive: Switch | None = None
    """Give space more frequencies than time."""
    temperature: float | None = None
    """Of the decoder's attention; 1 for none."""
    anchored: Switch | None = None
    """Tie each token to one patch."""


def resolve(flags: Flags) -> CAVINRTrainConfig:
    """The preset, with the flags that were given in its place."""
    preset = flags.choose(PRESETS)
    if preset.frame_stride is None:
        preset = flags.as_begun(preset, frame_stride=8, augment="mild")
    changes: dict[str, Any] = {
        "colour": flags.yuv and {"on": "yuv", "off": "rgb"}[flags.yuv],
        "tokenizer": {"on": "convolution", "off": "unfold", None: None}[
            flags.convolutional_tokenizer
        ],
        "temperature": flags.temperature,
    }
    for name in ("block_queries", "axis_adaptive", "anchored"):
        changes[name] = getattr(flags, name) and getattr(flags, name) == "on"
    changes = {name: x for name, x in changes.items() if x is not None}
    if changes and not isinstance(preset.model, CAVINRConfig):
        raise InputError(f"{preset.model.name} has none of CAVINR's switches. Leave them out.")
    given = {x.name: getattr(flags, x.name, None) for x in dataclasses.fields(preset)}
    given["crop"] = optional_size(flags.crop)
    if flags.samples == 0:
        given["between_frames"] = flags.between_frames or 0.0
    model = preset.model if flags.frames is None else preset.model.with_frames(flags.frames)
    given["model"] = dataclasses.replace(model, **changes)
    return dataclasses.replace(preset, **{name: x for name, x in given.items() if x is not None})


def run(flags: Flags) -> Result:
    may_simulate = flags.preset == DEFAULT_PRESET
    return flags.train(train_model, resolve, within_memory, may_simulate=may_simulate)


def summary(result: Result) -> str:
    return (
        "On {clips} unseen clips: PSNR {psnr:.2f} dB, SSIM {ssim:.4f}. Bicubic thumbnails of as "
        "many values: {thumbnail_psnr:.2f} dB.\nSaved in {out}: model.safetensors, results.json"
    ).format(**result)
