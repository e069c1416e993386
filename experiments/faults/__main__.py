"""Brings faults on the commands, and checks that each then finishes as an unbroken run does."""

import contextlib
import dataclasses
import functools
import random
import sys
from typing import Any

from experiments.common.result_cache import ResultCache
from experiments.faults import campaign
from experiments.faults.cases import CASES, write_inputs
from experiments.faults.processes import Launcher
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.errors import InputError

_KINDS = {"kills": campaign.kill, "full_disks": campaign.full_disk, "deaths": campaign.death}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Kills commands and fills their disks. It resumes, so give changed code another --out."""

    cases: tuple[str, ...] = tuple(CASES)
    kills: int = 6
    """How many times each case gets SIGKILL."""
    full_disks: int = 3
    """At how many points each case's disk runs out of bytes or of files."""
    deaths: int = 1
    """How many times each trainer, in two processes, loses process 0."""
    seed: int = 0
    out: str = "runs/faults"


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

    @functools.cache
    def prepared(name: str) -> campaign.Campaign:
        return campaign.Campaign(case=CASES[name], launcher=launcher)

    def measure(name: str, kind: str) -> dict[str, Any]:
        rng = random.Random(f"{flags.seed} {name} {kind}")
        count, processes = getattr(flags, kind), 2 if kind == "deaths" else 1
        return prepared(name).run(_KINDS[kind], count=count, processes=processes, rng=rng)

    with contextlib.closing(launcher):
        rows = [
            {"case": name, "kind": kind}
            | cache.once(
                f"{name}, {kind}",
                (CASES[name], getattr(flags, kind), flags.seed),
                functools.partial(measure, name, kind),
            )
            for name in flags.cases
            for kind in _KINDS
            if getattr(flags, kind) and (kind != "deaths" or CASES[name].is_trainer)
        ]
    totals = {kind: sum(x["faults"] for x in rows if x["kind"] == kind) for kind in _KINDS}
    return cache.finish(totals | {"found": sum(len(x["found"]) for x in rows), "rows": rows})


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
