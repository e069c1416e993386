"""`jaxnerv meta-train`."""

import dataclasses
from pathlib import Path
from typing import Any, Literal

import tyro

from jaxnerv.cli.adapt import score_table
from jaxnerv.cli.shell import CommonFlags, Result
from jaxnerv.cli.values import parse_count
from jaxnerv.cli.video_flags import optional_size
from jaxnerv.errors import InputError
from jaxnerv.metanerv.pipeline import meta_train
from jaxnerv.metanerv.settings import DEFAULT_PRESET, PRESETS, LossName, Settings, resized_model
from jaxnerv.run.devices import choose_devices
from jaxnerv.run.folders import saved_config
from jaxnerv.video.clips import Augmentation

Switch = Literal["on", "off"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Learns a start from clips, and scores it on unseen ones. Unset flags follow the preset."""

    data: tyro.conf.Positional[Path | None] = None
    """A folder of videos or of frame folders, or tfds:NAME. Without it: the bundled samples."""
    out: Path = Path("runs/metanerv")
    """The run's folder. The same command resumes in it."""
    preset: str = DEFAULT_PRESET
    """NeRV: quick, small or medium. E-NeRV: small-enerv or paper."""
    unseen: Path | None = None
    """A folder or tfds:NAME to score on, in place of a split of DATA."""
    gpus: int | None = None
    """How many GPUs to use. Without it: all of them, or else the CPU's cores."""
    cpu_devices: int | None = None
    """Simulate this many devices on the CPU."""
    steps: int | None = None
    """Outer steps."""
    batch: int | None = None
    """Clips per outer step; at least one per device unless given."""
    params: str | None = None
    """Another parameter budget, such as 300k."""
    size: str | None = None
    """Another frame size, WIDTHxHEIGHT."""
    frames: int | None = None
    """Frames per clip."""
    frame_stride: int | None = None
    """Take every n-th frame."""
    augment: Augmentation | None = None
    """mild: small crops, mirroring, time reversal. strong: also upside down, and other colours."""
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
    """Recompute inner steps in the backward pass, to save memory."""
    chunk: int | None = None
    """Hold this many frames in memory at a time."""
    seed: int | None = None
    """Seeds the weights and the order of clips."""
    tensorboard: bool = False
    """Also log for TensorBoard."""


def resolve(flags: Flags) -> Settings:
    """The preset, with the flags that were given in its place."""
    if flags.preset not in PRESETS:
        raise InputError(f"There is no preset {flags.preset!r}. Choose from {', '.join(PRESETS)}.")
    preset = PRESETS[flags.preset]
    model = resized_model(
        preset.model,
        size=optional_size(flags.size),
        params=None if flags.params is None else parse_count(flags.params),
    )
    if flags.spatial_guidance is not None:
        model = dataclasses.replace(model, all_heads=flags.spatial_guidance == "on")
    given: dict[str, Any] = {
        x.name: getattr(flags, x.name, None) for x in dataclasses.fields(preset)
    }
    given |= {"model": model, "remat": flags.remat and flags.remat == "on"}
    if flags.temporal_guidance == "off":
        given["ramp"] = 0.0
    return dataclasses.replace(preset, **{name: x for name, x in given.items() if x is not None})


def run(flags: Flags) -> Result:
    sized = flags.params or flags.size or flags.frames
    devices = choose_devices(
        gpus=flags.gpus,
        cpu_devices=flags.cpu_devices,
        may_simulate=not sized and flags.preset == DEFAULT_PRESET,
    )
    settings = resolve(flags)
    if flags.batch is None:
        # A run keeps its batch on any devices; a new one gives work to all that were asked for.
        asked = flags.cpu_devices or flags.gpus or devices[0].platform != "cpu"
        count = len(devices) if asked else 1
        batch = (saved_config(flags.out) or {}).get("batch", -(-settings.batch // count) * count)
        settings = dataclasses.replace(settings, batch=batch)
    results = meta_train(
        settings,
        out=flags.out,
        devices=devices,
        data=flags.data,
        unseen=flags.unseen,
        tensorboard=flags.tensorboard,
    )
    return results | {"out": str(flags.out)}


def summary(result: Result) -> str:
    saved = f"Saved in {result['out']}: start.safetensors, steps.png, psnr.png, results.json"
    return f"{score_table(result)}\n{saved}"
