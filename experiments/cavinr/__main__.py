"""CAVINR: `jaxnerv cavinr-train`, and with --study the measurements of docs/cavinr.md."""

import dataclasses
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import numpy as np

from experiments.cavinr import training as cavinr_training
from experiments.cavinr.files import FileStudy
from experiments.common.plotting import contact_sheet
from experiments.common.provenance import write_results
from experiments.common.studies import check_study, flag_names
from jaxnerv.cli import cavinr_train
from jaxnerv.cli.shell import Result, execute
from jaxnerv.data.datasets import find_clips, sample_clip
from jaxnerv.errors import InputError
from jaxnerv.video import read_video

_PICTURED_CLIPS = 3
_Comparison = Literal["ablation", "perceptrons", "sensitivity"]
_Analysis = Literal["cost", "memory", "flops"]
_FileStudy = Literal["thumbnail", "bits", "upscale", "speed"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(cavinr_train.Flags):
    """Trains a model and scores it on unseen clips, or runs one of the studies."""

    study: Literal[_Comparison, "transfer", _Analysis, _FileStudy] | None = None
    """ablation, perceptrons and sensitivity: train variants and baselines on DATA. transfer: train
    and score on --sets. cost and memory: a step of the small models, and of the paper's. flops:
    the arithmetic of the paper's. The last four: run a trained model on --sets."""
    sets: tuple[Path, ...] = ()
    """Folders of clips. Without any, a bundled clip."""
    weights: str | None = None
    """The trained model, in place of the shipped one."""
    every: int = 1
    """Take one of the clips in this many."""
    frames: int | None = None
    """Frames per clip in training. For a trained model, the most frames of each clip."""


_TRAINING = flag_names(cavinr_train.Flags)
_PLAIN_LOSS = _TRAINING - {"between_frames", "token_cost"}
READS: dict[str | None, set[str]] = {
    None: _TRAINING,
    "ablation": _PLAIN_LOSS,
    "perceptrons": _PLAIN_LOSS - {"rate"},
    "sensitivity": _PLAIN_LOSS,
    "transfer": _PLAIN_LOSS - {"data", "unseen"} | {"sets"},
    **{x: set() for x in get_args(_Analysis)},
    **{x: {"sets", "weights", "every", "frames"} for x in get_args(_FileStudy)},
}


def run(flags: Flags) -> Result:
    check_study(flags, READS)
    if flags.study is None:
        return write_results(flags.out, "cavinr", cavinr_train.run(flags))
    return write_results(flags.out, "cavinr", {"study": flags.study, "rows": _study(flags)})


def _study(flags: Flags) -> dict[str, Any]:
    if flags.study in get_args(_Comparison):
        return getattr(cavinr_training, str(flags.study))(flags)
    if flags.study == "transfer":
        return cavinr_training.transfer(flags, flags.sets)
    if flags.study in get_args(_Analysis):
        return getattr(cavinr_training, str(flags.study))()
    if flags.every < 1 or (flags.frames is not None and flags.frames < 2):
        raise InputError("--every must be positive, and --frames 2 or more.")
    flags.out.mkdir(parents=True, exist_ok=True)
    measure, rows, sheet = getattr(FileStudy(flags.weights), str(flags.study)), {}, []
    for folder in flags.sets or [sample_clip()]:
        clips = {}
        for path in find_clips(folder)[:: flags.every]:
            clips[path.name], pictures = measure(read_video(path, frames=slice(flags.frames)))
            sheet += [pictures] * (bool(pictures) and len(clips) <= _PICTURED_CLIPS)
        mean = jax.tree.map(lambda *each: float(np.mean(each)), *clips.values())
        rows[folder.name] = {"mean": mean, "clips": clips}
    if sheet:
        contact_sheet(flags.out / f"{flags.study}.jpg", sheet)
    return rows


def summary(result: Result) -> str:
    if "study" not in result:
        return cavinr_train.summary(result)
    rows = result["rows"].items()
    shown = (json.loads(json.dumps(x.get("mean", x)), parse_float=_short) for _, x in rows)
    return "\n".join(f"{name}: {row}" for (name, _), row in zip(rows, shown, strict=True))


def _short(number: str) -> float:
    return float(f"{float(number):.4g}")


def main(arguments: Sequence[str] | None = None) -> int:
    return execute(Flags, run, summary, arguments, prog="python -m experiments.cavinr")


if __name__ == "__main__":
    sys.exit(main())
