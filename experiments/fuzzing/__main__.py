"""Fuzzes each parser for a time, and counts what it accepts, refuses and fails on."""

import dataclasses
import json
import math
import os
import sys
import tempfile
from pathlib import Path

from experiments.common.provenance import write_json, write_results
from experiments.fuzzing import worker
from experiments.fuzzing.targets import TARGETS, TargetName, random_for
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Fuzzes the parsers. The same command goes on from where it stopped."""

    targets: tuple[TargetName, ...] = tuple(TARGETS)
    """The parsers to try."""
    seconds: float = 600
    """Of processor time, for each target."""
    clock_seconds: float = math.inf
    """On a busy machine, a target also ends after this long by the clock."""
    part_seconds: float = 120
    """A new process takes over this often, which drops compiled programs and saves the counts."""
    seed: int = 0
    """For the changes to the inputs."""
    replay: int | None = None
    """Run only the input of this number, with no caps, and keep its files in --out."""
    out: Path = Path("runs/fuzzing")
    """The folder for the results."""


def run(flags: Flags) -> Result:
    flags.out.mkdir(parents=True, exist_ok=True)
    if flags.replay is not None:
        if len(flags.targets) != 1:
            raise InputError("--replay takes the input of one parser. Name it with --targets.")
        folder = Path(tempfile.mkdtemp(prefix="replay-", dir=flags.out))
        TARGETS[flags.targets[0]](folder).prepare(random_for(flags.seed, flags.replay))()
        return {"targets": {}}
    # For the workers, whose programs are tiny and take far longer to optimise than to run.
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"
    clock, tallies = flags.clock_seconds, {}
    for name in flags.targets:
        path = flags.out / f"{name}-{flags.seed}.json"
        tally = worker.Tally(**json.loads(path.read_text())) if path.exists() else worker.Tally()
        while tally.processor_seconds < flags.seconds and tally.clock_seconds < clock:
            seconds = min(flags.seconds - tally.processor_seconds + 0.01, flags.part_seconds)
            worker.fuzz(name, tally, seed=flags.seed, seconds=seconds, clock=clock)
            write_json(path, dataclasses.asdict(tally))
        tallies[name] = dataclasses.asdict(tally) | {"refusals": len(tally.refusals)}
    return write_results(flags.out, "fuzzing", {"caps": worker.CAPS, "targets": tallies})


def summary(result: Result) -> str:
    lines = []
    for name, tally in result["targets"].items():
        lines.append(
            "{}: {inputs:,} inputs in {processor_seconds:.0f} s of processor time and "
            "{clock_seconds:.0f} s by the clock; {accepted:,} accepted; "
            "{refusals} kinds of refusal".format(name, **tally)
        )
        lines += [f"  {len(x)} of {fault}, as input {x[0]}" for fault, x in tally["faults"].items()]
    return "\n".join(lines) or "The input was accepted."


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.fuzzing"))
