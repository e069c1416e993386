"""Checks the manual's full-scale commands without a GPU, and estimates their hours on one.

Each takes two steps on stand-ins of the real data. The speed of a GPU is an assumption.
"""

import dataclasses
import shlex
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tyro

from experiments.benchmark.stand_ins import write_stand_ins
from experiments.common.commands import command
from experiments.common.flops import product_flops
from experiments.common.result_cache import ResultCache
from experiments.scaling import gpu_programs
from jaxnerv.benchmark import planning, rehearsal
from jaxnerv.benchmark.entrants import entrants_of
from jaxnerv.benchmark.networks import NetworkJob
from jaxnerv.benchmark.videos import find_videos
from jaxnerv.cli import benchmark
from jaxnerv.cli.shell import FLAG_STYLE, CommonFlags, Result, execute
from jaxnerv.errors import InputError
from jaxnerv.fit.streaming import batch_step
from jaxnerv.fit.training import new_fit
from jaxnerv.run.logs import LOG_FILE, read_log

_BUNNY = "bigbuckbunny.mp4 --matrix bt601"
BENCHMARKS = {
    "nerv": f"{_BUNNY} --protocol nerv --models nerv-s nerv-m nerv-l",
    "hnerv": f"{_BUNNY} --protocol hnerv --models hnerv-0.35m hnerv-3m",
    "hinerv-bunny": f"{_BUNNY} --protocol hinerv --models hinerv-s",
    "dnerv": "UVG --protocol dnerv --models dnerv-uvg hnerv",
    "cnerv": "UVG --protocol cnerv --models cnerv-m convae-m nerv",
    "hinerv": "UVG --protocol hinerv --models hinerv-uvg-s hinerv-uvg-m hinerv-uvg-l",
}
TRAINERS = {
    "cavinr": "cavinr-train UCF101 --preset s --batch 2",
    "metanerv": "meta-train UCF101 --preset paper --batch 1",
}
"""With one GPU's share of the batch. `experiments.scaling` compiles and estimates these."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Takes two steps of each full-scale command. Run again, it resumes."""

    out: str = "runs/full-scale"
    """The folder for the results."""
    only: tuple[str, ...] = (*BENCHMARKS, *TRAINERS)
    """The commands to check."""
    teraflops: float = 20.0
    """What one GPU is taken to sustain, in the step's products."""
    a100: bool = False
    """Also compile with XLA's GPU compiler, for launches and memory. It needs the cuda12 extra."""


def run(flags: Flags) -> Result:
    if not flags.teraflops > 0 or set(flags.only) - {*BENCHMARKS, *TRAINERS}:
        raise InputError(f"--teraflops must be above zero, and --only of {', '.join(Flags.only)}.")
    if flags.a100:
        gpu_programs.load_compiler()
    cache, rows = ResultCache(flags.out, "benchmark"), []
    data = write_stand_ins(cache.folder / "stand-ins")
    for name in flags.only:
        if line := TRAINERS.get(name):
            rows.append({"run": name} | cache.once(line, (), partial(two_steps, data, line)))
            continue
        line = f"benchmark {BENCHMARKS[name]} --rehearse"
        peak = cache.once(line, (), partial(command, data, line))["peak_megabytes"]
        for (model, _), jobs in rehearsal.by_model(jobs_of(data, BENCHMARKS[name])).items():
            row = {"run": name, "model": model, "jobs": len(jobs), "cpu_peak_megabytes": peak}
            rows.append(row | estimate(cache, jobs, flags))
    return cache.finish({"assumed": {"teraflops": flags.teraflops}, "rows": rows})


def jobs_of(data: Path, line: str) -> list[NetworkJob]:
    flags = tyro.cli(benchmark.Flags, args=shlex.split(line), config=FLAG_STYLE)
    protocol, entrants = benchmark.protocol_of(flags), entrants_of(flags.models)[0]
    videos = find_videos([data / x for x in flags.videos], protocol, out=data / "-", raw=flags.raw)
    return [x for y in videos for x in planning.network_jobs(y, entrants, protocol, devices=1)]


def estimate(cache: ResultCache, jobs: list[NetworkJob], flags: Flags) -> dict[str, float]:
    """The hours of all the jobs together, and the most that any one's step costs."""
    costs = [
        cache.once("a step", (x.config, x.protocol, flags.a100), partial(step_costs, x, flags.a100))
        for x in jobs
    ]
    work = sum(job.steps * x["teraflop"] for job, x in zip(jobs, costs, strict=True))
    totals = {"steps": sum(x.steps for x in jobs), "gpu_hours": work / flags.teraflops / 3600}
    return totals | {name: max(x[name] for x in costs) for name in costs[0]}


def step_costs(job: NetworkJob, a100: bool) -> dict[str, float]:
    config, recipe, key = job.config, job.protocol.recipe_for(job.config), jax.random.key(0)
    clip, order = rehearsal.opening(job)
    held = *new_fit(key, config, recipe)[:2], key
    given: Any = (*held, np.int32(0), np.float32(0), recipe.batch(config, clip, order[0]))
    device = gpu_programs.a100s(1)[0] if a100 else jax.devices()[0]
    where = jax.sharding.SingleDeviceSharding(device)
    given = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where), given)
    traced = batch_step(config, recipe, (device,)).trace(*given)
    costs = {"teraflop": product_flops(traced.jaxpr) / 1e12}
    return costs | (gpu_programs.gpu_costs(traced.lower().compile()) if a100 else {})


def two_steps(data: Path, line: str) -> dict[str, Any]:
    """Starts the trainer with its whole schedule, and kills it after its second step."""
    with tempfile.TemporaryDirectory() as name:
        out, words = Path(name), [sys.executable, "-m", "jaxnerv", *shlex.split(line)]
        with subprocess.Popen([*words, "--cpu-devices", "1", "--out", out], cwd=data) as trainer:
            try:
                while not (out / LOG_FILE).is_file() or len(read_log(out)) < 2:
                    if trainer.poll() is not None:
                        raise InputError(f"`jaxnerv {line}` ended before its second step.")
                    time.sleep(1)
            finally:
                trainer.kill()
        return {"command": f"jaxnerv {line}", "losses": [x["loss"] for x in read_log(out)[:2]]}


def summary(result: Result) -> str:
    def line(row: dict[str, Any]) -> str:
        if "losses" in row:
            return f"{row['run']}: two steps, with losses {row['losses']}."
        memory = f", in {row['memory_gigabytes']:.1f} GB" if "memory_gigabytes" in row else ""
        return f"{row['run']}, {row['model']}: about {row['gpu_hours']:,.1f} GPU-hours{memory}."

    return "\n".join(map(line, result["rows"]))


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.benchmark"))
