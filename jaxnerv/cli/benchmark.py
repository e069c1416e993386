"""`jaxnerv benchmark`."""

import dataclasses
import os
from typing import Annotated, Any, ClassVar, Literal

import tyro

from jaxnerv import benchmark
from jaxnerv.benchmark import tables
from jaxnerv.benchmark.entrants import CODECS, entrant_of
from jaxnerv.benchmark.masks import Mask
from jaxnerv.benchmark.protocols import LOSSES
from jaxnerv.cli.manual import COMMON
from jaxnerv.cli.shell import Groups, Result
from jaxnerv.cli.values import parse_count, parse_frames, parse_resize, parse_size
from jaxnerv.cli.video_flags import FrameRange, ReadingFlags, Resize
from jaxnerv.errors import InputError
from jaxnerv.learn import RECIPES
from jaxnerv.run.cores import use_cores
from jaxnerv.run.devices import choose_devices

_NONE = "none"
_READING = ("crop", "resize")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ReadingFlags):
    """Fits each model to each video, and writes tables and plots. Run again, it resumes.

    A flag for a size, for training or for compression replaces that part of the protocol.
    """

    GROUPS: ClassVar[Groups] = {
        COMMON: "out protocol params epochs rehearse",
        "Part of the input": "only frames resize crop",
        "Training": "recipe loss rate batch seed bfloat16",
        "Hidden frames and pixels": "hold_out mask mask_training",
        "Compression": "prune prune_epochs bits code_bits per_channel qat_epochs",
        "Rate plots": "anchors crf quality",
        "Devices": "gpus cpu_devices devices_per_job",
    }

    videos: Annotated[tyro.conf.Positional[tuple[str, ...]], tyro.conf.arg(metavar="VIDEO...")]
    """Files, folders of frames, or folders of either, such as UVG or DAVIS as they unpack."""
    models: tuple[str, ...]
    """Names, presets, or your own as MODULE:CONFIG. Settings may follow: "dnerv(fusion='sum')"."""
    out: str = "runs/benchmark"
    """The folder for the tables, plots and files."""
    protocol: Literal["brief", "nerv", "hnerv", "dnerv", "cnerv", "hinerv"] = "brief"
    """A paper's conditions. brief is 30 epochs of the recipe that encode uses."""
    only: tuple[str, ...] = ()
    """The names of the videos to keep."""
    frames: FrameRange = None
    """Only these frames of each."""
    resize: Resize = None
    """Fit at this size, after any --crop. Either flag also takes none."""
    params: tuple[str, ...] | None = None
    """The sizes, in stored values, of the models that are no presets, such as 0.35M 3M."""
    recipe: Annotated[str | None, tyro.conf.arg(metavar="|".join(RECIPES))] = None
    """The loss, optimiser and schedule."""
    loss: Annotated[str | None, tyro.conf.arg(metavar="|".join(LOSSES))] = None
    """In place of the recipe's."""
    rate: float | None = None
    """The peak learning rate, in place of the recipe's."""
    batch: int | None = None
    """The frames in a step."""
    epochs: float | None = None
    """Passes over the frames, before any compression."""
    hold_out: int | None = None
    """One frame in this many is never a target, and is scored apart. 0 holds out none."""
    mask: Mask | None = None
    """Also score the frames that come from inputs with this hole."""
    mask_training: bool = False
    """Hide the hole throughout training too."""
    prune: float | None = None
    """The share of the weights to remove."""
    prune_epochs: int | None = None
    """Passes after that."""
    bits: int | None = None
    """The depth of the stored weights."""
    code_bits: int | None = None
    """That of the stored codes."""
    per_channel: bool = False
    """Quantise each channel with a step of its own."""
    qat_epochs: int | None = None
    """Passes that train the quantised network."""
    seed: int | None = None
    """For the first weights and the order of frames."""
    bfloat16: bool = False
    """Convolve in bfloat16 while training, for speed on a GPU or TPU. Weights stay float32."""
    anchors: tuple[str, ...] | None = None
    """Codecs for the rate plots, such as x265:veryslow or av1:4; or none. By default, x264 and x265
    at medium and av1 at 6."""
    crf: tuple[int, ...] | None = None
    """Their points, on x264's scale. By default, 22 27 32 37 42."""
    quality: tuple[float, ...] | None = None
    """The points of the models predictive and grid. By default, 30 33 36 39."""
    gpus: int | None = None
    """Spread the jobs over this many GPUs. By default, all."""
    cpu_devices: int | None = None
    """Or over this many CPU devices. By default, one."""
    devices_per_job: int = 1
    """How many of those share each job's batch."""
    rehearse: bool = False
    """Only take two steps of each network, and estimate the hours. Nothing is written."""


def run(flags: Flags) -> Result:
    os.environ.setdefault("SVT_LOG", "1")  # or SVT-AV1 prints its settings for every file
    use_cores()
    devices = None
    if flags.gpus is not None or flags.cpu_devices is not None:
        devices = choose_devices(gpus=flags.gpus, cpu_devices=flags.cpu_devices)
    results = benchmark.run(
        flags.videos,
        flags.models,
        flags.out,
        protocol=protocol_of(flags),
        anchors=() if flags.anchors == (_NONE,) else flags.anchors,
        crf=flags.crf,
        quality=flags.quality,
        only=flags.only,
        frames=parse_frames(flags.frames),
        raw=flags.raw,
        devices=devices,
        devices_per_job=flags.devices_per_job,
        rehearse=flags.rehearse,
    )
    return {"out": flags.out, **results}


def protocol_of(flags: Flags) -> benchmark.Protocol:
    named = benchmark.PROTOCOLS[flags.protocol]
    names = vars(named).keys() & vars(flags).keys()
    given = {x: getattr(flags, x) for x in sorted(names)}
    given = {name: x for name, x in given.items() if x is not None and x is not False}
    entrants = [entrant_of(x) for x in flags.models if x not in CODECS]
    if not entrants and (idle := [x for x in given if x not in _READING]):
        raise InputError(f"None of these models reads --{idle[0].replace('_', '-')}. Leave it out.")
    if "params" in given and all(x.is_fixed for x in entrants):
        raise InputError("Presets have their own sizes. Leave out --params.")
    parsers: dict[str, Any] = {
        "crop": lambda x: None if x == _NONE else x if x == "wide" else parse_size(x),
        "resize": lambda x: None if x == _NONE else parse_resize(x),
        "params": lambda x: tuple(map(parse_count, x)),
        "recipe": lambda x: _chosen(RECIPES, x, "recipe"),
        "loss": lambda x: _chosen(LOSSES, x, "loss"),
        "hold_out": lambda x: x or None,
    }
    given = {name: parsers[name](x) if name in parsers else x for name, x in given.items()}
    if given.get("prune") == 0:
        given.setdefault("prune_epochs", 0)
    return dataclasses.replace(named, **given)


def summary(result: Result) -> str:
    if "rehearsal" in result:
        table = tables.as_plain_text(tables.rehearsal_of(result["rehearsal"]))
        return f"{table}\nThe hours are of one job at a time, estimated from one step."
    table = tables.as_plain_text(tables.summary_of(result["means"]))
    return f"{table}\nWrote the tables and plots to {result['out']}."


def _chosen(table: dict[str, Any], name: str, kind: str) -> Any:
    if name not in table:
        raise InputError(f"There is no {kind} {name!r:.40}. Choose from {', '.join(table)}.")
    return table[name]
