"""Brings faults on the commands, and checks that each then finishes as an unbroken run does."""

import contextlib
import dataclasses
import random
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from experiments.common.result_cache import ResultCache
from experiments.faults import campaign
from experiments.faults.cases import CASES, write_inputs
from experiments.faults.processes import Launcher
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.errors import InputError
from jaxnerv.run.signals import Interrupted, stop_requests

_IN_A_ROW = 3  # so that runs which are resuming meet faults too
_KINDS = {"kills": campaign.kill, "full_disks": campaign.full_disk, "deaths": campaign.death}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Kills commands and fills their disks. It resumes, so give changed code another --out."""

    cases: tuple[str, ...] = tuple(CASES)
    """The commands to bring faults on."""
    kills: int = 6
    """How many times each case gets SIGKILL."""
    full_disks: int = 3
    """At how many points each case's disk runs out of bytes or of files."""
    deaths: int = 1
    """How many times each trainer, in two processes, loses process 0."""
    seed: int = 0
    """For the moments of the faults."""
    out: str = "runs/faults"
    """The folder for the results."""


def run(flags: Flags) -> Result:
    if not flags.cases or set(flags.cases) - CASES.keys():
        raise InputError(f"Choose --cases from {', '.join(CASES)}.")
    if min(getattr(flags, kind) for kind in _KINDS) < 0:
        raise InputError("--kills, --full-disks and --deaths cannot be negative.")
    cache = ResultCache(flags.out, "faults")
    shared = cache.folder.resolve()
    launcher = Launcher(shared, fills_disks=flags.full_disks > 0)
    if not (shared / "inputs" / "start.safetensors").exists():  # the last to be written
        write_inputs(shared / "inputs")

    with contextlib.closing(launcher), stop_requests() as stops:

        def once(label: str, inputs: tuple[Any, ...], measure: Callable[[], Any]) -> Any:
            if stops:
                raise Interrupted("Stopped. The same command goes on.", stops[0])
            return cache.once(label, inputs, measure)

        rows = [
            _row(name, kind, flags, launcher, once)
            for name in flags.cases
            for kind in _KINDS
            if getattr(flags, kind) and (kind != "deaths" or CASES[name].is_trainer)
        ]
    totals = {kind: sum(x["faults"] for x in rows if x["kind"] == kind) for kind in _KINDS}
    return cache.finish(totals | {"found": sum(len(x["found"]) for x in rows), "rows": rows})


def _row(
    name: str, kind: str, flags: Flags, launcher: Launcher, once: Callable[..., Any]
) -> dict[str, Any]:
    """Makes trials until as many faults of this kind have struck as the flags ask for."""
    case, left, trials = CASES[name], getattr(flags, kind), list[dict[str, Any]]()
    unbroken = once(f"{name}, unbroken", (case,), partial(campaign.unbroken, case, launcher))
    trial = partial(campaign.trial, case, launcher, unbroken, processes=1 + (kind == "deaths"))
    while left:
        label = f"{name}, {kind}, trial {len(trials) + 1}"
        rng = random.Random(f"{flags.seed} {label}")
        faults = [_KINDS[kind](rng, unbroken) for _ in range(min(_IN_A_ROW, left))]
        trials.append(once(label, (case, faults), partial(trial, faults)))
        left -= len(trials[-1]["struck"])
    return {
        "case": name,
        "kind": kind,
        "faults": getattr(flags, kind),
        "trials": sum(bool(x["struck"]) for x in trials),
        "had_finished": sum(x["had_finished"] for x in trials),
        "found": [
            {"problems": x["problems"], "after": x["struck"]} for x in trials if x["problems"]
        ],
    }


def summary(result: Result) -> str:
    lines = [
        f"{row['case']}, {row['kind']}: {', '.join(found['problems'])}"
        for row in result["rows"]
        for found in row["found"]
    ]
    counts = "{kills} kills, {full_disks} full disks and {deaths} deaths found {found} problems."
    return "\n".join([*lines, counts.format(**result)])


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.faults"))
