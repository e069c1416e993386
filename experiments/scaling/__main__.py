"""Estimates the paper-size training runs on several GPUs. Nothing is run, and no GPU is needed.

Products and bytes are counted in the real step's program. The two speeds are assumptions.
"""

import dataclasses
import math
import sys
from pathlib import Path
from typing import Any

import jax

from experiments.cavinr import training as cavinr_training
from experiments.common.bench import compiled_bytes
from experiments.common.provenance import write_results
from experiments.metanerv import studies as metanerv_studies
from jaxnerv.cavinr.config import PRESETS as CAVINR_PRESETS
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.errors import InputError
from jaxnerv.metanerv.config import PRESETS as META_PRESETS
from jaxnerv.models.contract import count_values


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Memory, traffic and time of meta-train --preset paper and cavinr-train --preset s."""

    out: Path = Path("runs/scaling")
    gpus: tuple[int, ...] = (8, 64)
    teraflops: float = 20.0
    """What one GPU is taken to sustain, in the step's products."""
    gigabytes_per_second: float = 10.0
    """What one GPU is taken to send, in the exchange of gradients."""


def product_flops(program: Any) -> int:
    """Of a jaxpr's matrix products and convolutions, as direct sums."""
    total = 0
    for equation in getattr(program, "jaxpr", program).eqns:
        inner = [x for x in jax.tree.leaves(list(equation.params.values())) if hasattr(x, "eqns")]
        total += equation.params.get("length", 1) * sum(map(product_flops, inner))
        if terms := _terms_per_output(equation):
            total += 2 * terms * equation.outvars[0].aval.size
    return total


def _terms_per_output(equation: Any) -> int:
    shapes = [getattr(x.aval, "shape", ()) for x in equation.invars]
    match equation.primitive.name:
        case "dot_general":
            return math.prod(shapes[0][axis] for axis in equation.params["dimension_numbers"][0][0])
        case "conv_general_dilated":
            outputs = shapes[1][equation.params["dimension_numbers"].rhs_spec[0]]
            return math.prod(shapes[1]) // outputs
        case "jaxnerv_convolve" | "jaxnerv_depthwise":
            return math.prod(shapes[1][-4:-1])
        case "jaxnerv_convolve_kernel_gradient" | "jaxnerv_depthwise_kernel_gradient":
            return math.prod(shapes[0][-4:-1])
    return 0


def run(flags: Flags) -> Result:
    if not all(x > 0 for x in (*flags.gpus, flags.teraflops, flags.gigabytes_per_second)):
        raise InputError("--gpus, --teraflops and --gigabytes-per-second must be above zero.")
    runs: dict[str, tuple[Any, Any]] = {
        "meta-train --preset paper": (META_PRESETS["paper"], metanerv_studies.step_of),
        "cavinr-train --preset s": (CAVINR_PRESETS["s"], cavinr_training.step_of),
    }
    rows = []
    for name, (preset, step_of) in runs.items():
        clips_each = {count: -(-preset.batch // count) for count in flags.gpus}
        costs = {x: _costs(step_of, preset, x) for x in set(clips_each.values())}
        rows += [
            {"run": name, "gpus": count, "batch": count * clips}
            | _estimate(costs[clips], count, preset.steps, flags)
            for count, clips in clips_each.items()
        ]
    assumed = {"teraflops": flags.teraflops, "gigabytes_per_second": flags.gigabytes_per_second}
    return write_results(flags.out, "scaling", {"assumed": assumed, "rows": rows})


def _costs(step_of: Any, preset: Any, clips: int) -> dict[str, float]:
    step, state, batch = step_of(dataclasses.replace(preset, batch=clips))
    traced = jax.jit(step).trace(state, batch)
    return {
        "memory_gigabytes": compiled_bytes(traced.lower().compile()) / 1e9,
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


def summary(result: Result) -> str:
    line = (
        "{run} on {gpus} GPUs, estimated: {memory_gigabytes:.1f} GB each; a step sends "
        "{sent_gigabytes:.2f} GB and takes {step_seconds:.2f} s; {hours:.1f} h in all."
    )
    return "\n".join(line.format(**row) for row in result["rows"])


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.scaling"))
