"""DNeRV against HNeRV: regression, held-out frames, interpolation, inpainting and ablations.

python -m experiments.dnerv --bunny bigbuckbunny.mp4 --videos CLIP...
"""

import dataclasses
import sys
import typing
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from experiments.common.bench import Bench, describe_clip
from experiments.common.footage import ClipFlags
from experiments.common.plotting import contact_sheet
from experiments.common.result_cache import ResultCache
from experiments.dnerv.studies import FREE_SHARE, Outcome, Study
from jaxnerv.cli.shell import Result, execute
from jaxnerv.cli.values import parse_count
from jaxnerv.errors import InputError

_MASKS = ("central", "dispersed", "moving")
StudyName = Literal[
    "regression", "held_out", "interpolation", "central", "dispersed", "moving", "fusion", "options"
]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ClipFlags):
    """Runs DNeRV's experiments. Run again, it resumes."""

    out: str = "runs/dnerv"
    """The folder for the results."""
    params: str = "60k"
    """Stored values, for every model."""
    free_share: float = FREE_SHARE
    """The most that DNeRV's uncounted differences add, as a share of --params. On Bunny, the paper
    has 2.41 at 0.35M and 0.28 at 3M. They never exceed its 2x40x80 values a frame."""
    encoder_width: int | None = None
    """Channels of the encoders. The papers have 64; unset, they shrink with the model, to 16."""
    steps: int = 1000
    """Of one frame each, for every fit."""
    studies: tuple[Literal[StudyName, "flow", "pruning"], ...] = typing.get_args(StudyName)
    """central, dispersed and moving are masks to inpaint. options runs on the last clip alone."""


def run(flags: Flags) -> Result:
    if flags.steps < 1 or (flags.encoder_width is not None and flags.encoder_width < 1):
        raise InputError("--steps and --encoder-width must be positive.")
    clips, params = flags.clips(least_frames=3), parse_count(flags.params)
    bench = Bench(cache=ResultCache(flags.out, "dnerv"), steps=flags.steps, seed=flags.seed)
    sizes: dict[str, Any] = {
        "params": params,
        "free_share": flags.free_share,
        "encoder_width": flags.encoder_width,
    }
    studies = {name: Study(bench=bench, frames=x, **sizes) for name, x in clips.items()}
    results: dict[str, Any] = {}
    for kind in flags.studies:
        chosen = list(studies)[-1:] if kind == "options" else list(studies)
        outcomes = {name: _outcome(studies[name], kind) for name in chosen}
        results[kind] = {name: rows for name, (rows, _) in outcomes.items()}
        sheet = [pictures for _, pictures in outcomes.values()]
        contact_sheet(bench.cache.folder / f"{kind}.jpg", sheet)
    described = {
        name: describe_clip(study.frames)
        | {"models": {label: dataclasses.asdict(x) for label, x in study.hybrids.items()}}
        for name, study in studies.items()
    }
    return bench.cache.finish({"steps": flags.steps, "clips": described, "studies": results})


def _outcome(study: Study, kind: str) -> Outcome:
    return study.inpainting(kind) if kind in _MASKS else getattr(study, kind)()


def summary(result: Result) -> str:
    lines = ["Mean PSNR over the clips, in dB; for inpainting, inside the holes"]
    for kind, clips in result["studies"].items():
        lines.append(kind)
        for name in next(iter(clips.values())):
            found = (rows[name] for rows in clips.values() if name in rows)
            scores = [row.get("hole_psnr", row["psnr"]) for row in found]
            lines.append(f"  {name:<32}{np.mean(scores):6.2f}")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> int:
    return execute(Flags, run, summary, arguments, prog="python -m experiments.dnerv")


if __name__ == "__main__":
    sys.exit(main())
