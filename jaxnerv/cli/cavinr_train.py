"""`jaxnerv cavinr-train`."""

import dataclasses
from pathlib import Path
from typing import Any, ClassVar

from jaxnerv.cavinr.config import DEFAULT_PRESET, PRESETS, CAVINRTrainConfig, Optimiser
from jaxnerv.cavinr.pipeline import train_model
from jaxnerv.cavinr.training import within_memory
from jaxnerv.cli.shell import Groups, Result
from jaxnerv.cli.training_flags import Switch, TrainingFlags
from jaxnerv.cli.video_flags import Size, optional_size
from jaxnerv.errors import InputError

_FLAG_OF = {"colour": "yuv", "tokenizer": "convolutional_tokenizer", "space_sigma": "sigma"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(TrainingFlags):
    """Trains a model that encodes unseen video in one pass. Unset flags follow the preset."""

    GROUPS: ClassVar[Groups] = {
        "Optimising": "optimiser rate samples jitter between_frames token_cost",
        "The paper's ablations": "yuv block_queries convolutional_tokenizer axis_adaptive",
        "The model": "temperature anchored sigma layers mlp_depth",
    }

    out: Path = Path("runs/cavinr")
    """The run's folder, here or in gs:// or s3://. The same command resumes in it."""
    preset: str = DEFAULT_PRESET
    """The paper's: s, m, l, anr, fastnerv, transinr or ginr. For a CPU: small, or one of the last
    four after small-, such as small-anr."""
    frames: int | None = None
    """Frames per clip. The paper has 4, 8 and 16."""
    size: Size = None
    """Of a clip's frames. The paper has 256x256, 512x512 and 1024x1024."""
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
    sigma: float | None = None
    """The highest frequency in space, in half turns across a clip."""
    layers: int | None = None
    """Of the encoder."""
    mlp_depth: int | None = None
    """The layers of the decoder's perceptron."""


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
        "space_sigma": flags.sigma,
        "layers": flags.layers,
        "mlp_depth": flags.mlp_depth,
    }
    for name in ("block_queries", "axis_adaptive", "anchored"):
        changes[name] = getattr(flags, name) and getattr(flags, name) == "on"
    changes = {name: x for name, x in changes.items() if x is not None}
    if lacking := changes.keys() - vars(preset.model).keys():
        flag = _FLAG_OF.get(min(lacking), min(lacking)).replace("_", "-")
        raise InputError(f"{preset.model.name} does not read --{flag}. Leave it out.")
    given = {x.name: getattr(flags, x.name, None) for x in dataclasses.fields(preset)}
    given["crop"] = optional_size(flags.crop)
    if flags.samples == 0:
        given["between_frames"] = flags.between_frames or 0.0
    model = preset.model if flags.frames is None else preset.model.with_frames(flags.frames)
    if size := optional_size(flags.size):
        model = model.with_size(size)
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
