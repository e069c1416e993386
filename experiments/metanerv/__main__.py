"""MetaNeRV: `jaxnerv meta-train`, and with --study the measurements of docs/metanerv.md."""

import dataclasses
import sys
from pathlib import Path
from typing import Literal

import jax

from experiments.common.provenance import write_results
from experiments.common.result_cache import ResultCache
from experiments.common.studies import check_study, flag_names
from experiments.metanerv import baselines, ladder, studies, uses
from jaxnerv.cli import meta_train
from jaxnerv.cli.shell import Result, execute
from jaxnerv.data.splits import choose_clips
from jaxnerv.errors import InputError
from jaxnerv.metanerv.starts import load_start


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(meta_train.Flags):
    """Learns a start from clips and scores it on unseen ones, or runs one of the studies."""

    study: (
        Literal[
            "table2",
            "table3",
            "adam",
            "memory",
            "ladder",
            "clips",
            "table1",
            "denoising",
            "compression",
        ]
        | None
    ) = None
    """table2: train with each guidance on and off. table3: score --inits on --sets.
    adam: the steps that a random start needs to match. memory: what one outer step needs.
    ladder: search the rates on smaller copies of an E-NeRV preset. clips: train on --counts of
    the clips. table1: other models from random weights. denoising and compression: from the start
    and from random weights."""
    inits: tuple[str, ...] = ("natural", "ultrasound")
    """The starts of table3. The other studies that score a start take one, by default natural."""
    sets: tuple[Path, ...] = ()
    """The folders of unseen clips of table3. The others take one."""
    seeds: int = 1
    """How many runs table2 makes of each variant."""
    rungs: tuple[int, ...] = (8, 4, 2)
    """What the ladder divides the preset's widths and frames by."""
    counts: tuple[int, ...] = (2, 8, 32)
    """How many of the training clips each run of --study clips has."""


_TRAINING = flag_names(meta_train.Flags)
_STEP = {"preset", "params", "size", "frames", "spatial_guidance", "loss", "inner_steps"}
_STEP |= {"first_order", "remat", "chunk"}
_DRAWS = {"data", "unseen", "steps", "batch", "frame_stride", "crop", "augment", "seed"}
READS: dict[str | None, set[str]] = {
    None: _TRAINING,
    "table2": _TRAINING - {"spatial_guidance", "temporal_guidance"} | {"seeds"},
    "clips": _TRAINING | {"counts"},
    **{x: {"inits", "sets", "chunk"} for x in ("table1", "table3", "adam", "denoising")},
    "compression": {"inits", "sets"},
    "memory": _STEP,
    "ladder": _STEP | _DRAWS | {"temporal_guidance", "ramp", "rungs"},
}


def run(flags: Flags) -> Result:
    check_study(flags, READS)
    if flags.seeds < 1 or not flags.rungs:
        raise InputError("--seeds must be above zero, and --rungs needs at least one number.")
    if flags.study is None:
        results = meta_train.run(flags)
    else:
        results = {"study": flags.study, "rows": _study(flags)}
    return write_results(flags.out, "metanerv", results)


def _study(flags: Flags) -> baselines.Rows:
    def train(name: str, temporal: bool, spatial: bool, repeat: int) -> Result:
        variant = dataclasses.replace(
            flags,
            out=flags.out / (f"{name}-{repeat}" if repeat else name),
            seed=(flags.seed or 0) + repeat,
            temporal_guidance="on" if temporal else "off",
            ramp=flags.ramp if temporal else None,
            spatial_guidance="on" if spatial else "off",
        )
        jax.clear_caches()  # the programs of many runs would exhaust a process's memory maps
        return meta_train.run(variant)

    def train_on(name: str, data: Path, unseen: Path) -> Result:
        return meta_train.run(
            dataclasses.replace(flags, out=flags.out / name, data=data, unseen=unseen)
        )

    if flags.study == "clips":
        split = choose_clips(flags.data, flags.unseen)
        return studies.by_clip_count(train_on, split, flags.counts, flags.out / "links")
    if flags.study == "table2":
        return studies.guidance_ablation(train, seeds=flags.seeds)
    if flags.study == "ladder":
        settings, split = meta_train.resolve(flags), choose_clips(flags.data, flags.unseen)
        models = [ladder.rung(settings.model, divisor) for divisor in flags.rungs]
        rungs = (dataclasses.replace(settings, model=model) for model in models)
        return [row for rung in rungs for row in ladder.search(rung, split)]
    if flags.study == "memory":
        return studies.step_memory(meta_train.resolve(flags))
    return _scoring_study(flags)


def _scoring_study(flags: Flags) -> baselines.Rows:
    if not flags.sets or not flags.inits:
        raise InputError(f"--study {flags.study} needs --inits, and --sets: folders of clips.")
    if flags.chunk is not None and flags.chunk < 1:
        raise InputError(f"--chunk must be above zero, not {flags.chunk}.")
    if flags.study == "table3":
        return studies.transfer(flags.inits, flags.sets, chunk=flags.chunk)
    if len(flags.sets) > 1 or (len(flags.inits) > 1 and flags.inits != Flags.inits):
        raise InputError(f"--study {flags.study} takes one of --inits and one of --sets.")
    init, folder = flags.inits[0], flags.sets[0]
    if flags.study == "compression":
        return uses.compression(init, folder)
    if flags.study == "denoising":
        return uses.denoising(init, folder, chunk=flags.chunk)
    if flags.study == "adam":
        return baselines.steps_to_match(load_start(init), folder, chunk=flags.chunk)
    cache = ResultCache(str(flags.out), "metanerv")
    rows = baselines.against_backbones(load_start(init), folder, cache, chunk=flags.chunk)
    baselines.plot_curves(rows, flags.out / "curves.png")
    return rows


def summary(result: Result) -> str:
    if "study" not in result:
        return meta_train.summary(result)
    lines = []
    for row in result["rows"]:
        shown = {key: x[:4] if isinstance(x, list) else x for key, x in row.items()}
        lines.append(f"{shown.pop('name')}: " + ", ".join(f"{k} {x}" for k, x in shown.items()))
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.metanerv"))
