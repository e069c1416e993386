"""Estimates the paper-size training runs on several GPUs. Nothing is run, and no GPU is needed.

Products and bytes are counted in the real step's program. The two speeds are assumptions.
"""

import dataclasses
import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.cavinr import training as cavinr_training
from experiments.common.bench import compiled_bytes
from experiments.common.flops import product_flops
from experiments.common.provenance import write_results
from experiments.metanerv import studies as metanerv_studies
from experiments.scaling import gpu_programs
from jaxnerv import learn
from jaxnerv.cavinr import training
from jaxnerv.cavinr.config import PRESETS as CAVINR_PRESETS
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.errors import InputError
from jaxnerv.metanerv import memory as meta_memory
from jaxnerv.metanerv.config import PRESETS as META_PRESETS
from jaxnerv.metanerv.training import meta_objective, optimiser_of
from jaxnerv.models.contract import count_values

_LOADER = Path(__file__).parents[1] / "loader" / "results" / "loader.json"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Memory, traffic and time of meta-train --preset paper and cavinr-train --preset s."""

    out: Path = Path("runs/scaling")
    """The folder for the results."""
    gpus: tuple[int, ...] = (8, 64)
    """The numbers of GPUs to estimate for."""
    teraflops: float = 20.0
    """What one GPU is taken to sustain, in the step's products."""
    gigabytes_per_second: float = 10.0
    """What one GPU is taken to send, in the exchange of gradients."""
    cores_per_gpu: int = 8
    """That load clips, each at the rate that `experiments.loader` measured for one worker."""
    a100: bool = False
    """Compile with XLA's GPU compiler, for launches and memory. It needs the cuda12 extra."""


def run(flags: Flags) -> Result:
    speeds = {x: getattr(flags, x) for x in ("teraflops", "gigabytes_per_second", "cores_per_gpu")}
    if not all(x > 0 for x in (*flags.gpus, *speeds.values())):
        raise InputError("--gpus, --cores-per-gpu and the two speeds must be above zero.")
    if flags.a100:
        gpu_programs.load_compiler()
    rows = []
    for name, (preset, parts_of) in _RUNS.items():
        costs: dict[int, dict[str, float]] = {}
        for count in flags.gpus:
            clips = -(-preset.batch // count)
            if clips not in costs:
                costs[clips] = _costs(*parts_of(preset, clips), gpus=flags.a100 * min(count, 8))
            estimate = _estimate(costs[clips], count, preset.steps, flags)
            row = {"run": name, "gpus": count, "batch": count * clips} | estimate
            rows.append(row | {"loading": _with_loading(row, clips / flags.cores_per_gpu)})
    return write_results(flags.out, "scaling", {"assumed": speeds, "rows": rows})


def _meta_step(preset: Any, clips: int) -> tuple[Any, ...]:
    settings = meta_memory.within_memory(preset, gpu_programs.A100_BYTES, clips)
    _, state, frames = metanerv_studies.step_of(settings)
    clip = learn.make_clip(settings.model, np.zeros(frames.shape, frames.dtype))
    rows = jax.tree.map(lambda x: np.stack([x] * clips), clip)
    return meta_objective(settings), optimiser_of(settings), state, rows


def _cavinr_step(preset: Any, clips: int) -> tuple[Any, ...]:
    settings = dataclasses.replace(preset, batch=clips)
    settings = training.within_memory(settings, gpu_programs.A100_BYTES, clips)
    _, state, rows = cavinr_training.step_of(settings)
    return training.objective_of(settings), training.optimiser_of(settings), state, rows


_RUNS: dict[str, tuple[Any, Any]] = {
    "meta-train --preset paper": (META_PRESETS["paper"], _meta_step),
    "cavinr-train --preset s": (CAVINR_PRESETS["s"], _cavinr_step),
}


def _costs(loss_fn: Any, optimiser: Any, state: Any, rows: Any, *, gpus: int) -> dict[str, float]:
    """With no `gpus`, memory is that of the same step compiled for a CPU."""
    traced = jax.jit(partial(learn.train_step, loss_fn, optimiser)).trace(state, rows)
    if gpus:
        compiled = gpu_programs.compile_for_a100s(loss_fn, optimiser, state, rows, gpus=gpus)
        program = gpu_programs.gpu_costs(compiled)
    else:
        program = {"memory_gigabytes": compiled_bytes(traced.lower().compile()) / 1e9}
    return program | {
        "teraflop": product_flops(traced.jaxpr) / 1e12,
        "gradient_gigabytes": 4 * count_values(state.params) / 1e9,
        "checkpoint_gigabytes": 4 * count_values(state) / 1e9,
    }


def _estimate(costs: dict[str, float], gpus: int, steps: int, flags: Flags) -> dict[str, float]:
    """For a ring all-reduce that does not overlap with computing."""
    sent = 2 * (gpus - 1) / gpus * costs["gradient_gigabytes"]
    seconds = costs["teraflop"] / flags.teraflops + sent / flags.gigabytes_per_second
    return costs | {
        "sent_gigabytes": sent,
        "step_seconds": seconds,
        "steps": steps,
        "hours": steps * seconds / 3600,
    }


def _with_loading(row: dict[str, Any], clips_per_core: float) -> dict[str, dict[str, float]]:
    """By kind of file. Loading overlaps with the steps, so the slower of the two sets the pace."""
    found = {}
    for measured in json.loads(_LOADER.read_bytes())["rows"]:
        if measured["run"] == row["run"]:
            seconds = clips_per_core / measured["clips_per_second"]["1"]
            hours = row["steps"] * max(seconds, row["step_seconds"]) / 3600
            found[measured["file"]] = {"seconds": seconds, "hours": hours}
    return found


def summary(result: Result) -> str:
    line = (
        "{run} on {gpus} GPUs, estimated: {memory_gigabytes:.1f} GB each; a step sends "
        "{sent_gigabytes:.2f} GB and takes {step_seconds:.2f} s; {hours:.1f} h in all."
    )
    lines = []
    for row in result["rows"]:
        loaded = ", ".join(f"{x['hours']:.1f} h from {file}" for file, x in row["loading"].items())
        launches = f" A step has {row['launches']:,} launches." if "launches" in row else ""
        lines.append(f"{line.format(**row)} With loading: {loaded}.{launches}")
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.scaling"))
