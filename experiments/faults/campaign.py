"""One case under one kind of fault: draws the faults, brings them, and judges what is left."""

import dataclasses
import logging
import random
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypedDict

from experiments.faults import verdicts
from experiments.faults.cases import Case
from experiments.faults.processes import Launcher
from experiments.faults.victim import REPORT, Fault
from jaxnerv.errors import InputError

_log = logging.getLogger("jaxnerv.experiments")

_MOST_DELAY = 0.02  # reaches into TensorStore's and FFmpeg's writes, which Python does not see


class Unbroken(TypedDict):
    """The files before and after a run with no fault, and the span that faults are drawn from."""

    first: verdicts.Files
    last: verdicts.Files
    changes: int
    seconds: float


Draw = Callable[[random.Random, Unbroken], Fault]


def kill(rng: random.Random, run: Unbroken) -> Fault:
    """Most of a tiny run's time goes on tracing, so most kills are aimed at its writing."""
    if rng.random() < 1 / 3:
        return Fault(kind="kill", delay=rng.uniform(0, run["seconds"]))
    delay = rng.choice([0, rng.uniform(0, _MOST_DELAY)])
    return Fault(kind="kill", change=rng.randrange(run["changes"]), delay=delay)


def full_disk(rng: random.Random, run: Unbroken) -> Fault:
    kind: Any = rng.choice(["no bytes", "no bytes", "no files"])
    return Fault(kind=kind, change=rng.randrange(run["changes"]), spare=rng.randrange(3))


def death(rng: random.Random, run: Unbroken) -> Fault:
    """At a change, since before the first the processes may not have met."""
    delay = rng.uniform(0, _MOST_DELAY)
    return Fault(kind="kill", change=rng.randrange(run["changes"]), delay=delay)


def unbroken(case: Case, launcher: Launcher) -> Unbroken:
    """Runs twice: the results must repeat, and the second is as quick as later runs will be."""
    results = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as name:
            first = verdicts.files_in(desk := _new_desk(case, name))
            status, said = launcher.launch(case, Fault(), desk, processes=1)[0]
            results.append(verdicts.files_in(desk))
        report = re.search(rf"{REPORT} (\d+) changes in (\S+) s", said)
        if status != 0 or not report:
            raise InputError(f"`jaxnerv {case.line}` fails with no fault:\n{said}")
        changes, seconds = int(report[1]), float(report[2])
    if different := verdicts.differences(*results):
        raise InputError(f"Two runs of `jaxnerv {case.line}` differ in {', '.join(different)}.")
    return Unbroken(first=first, last=results[0], changes=changes, seconds=seconds)


def trial(
    case: Case, launcher: Launcher, run: Unbroken, faults: list[Fault], *, processes: int
) -> dict[str, Any]:
    """Repeats the command in one folder, with each fault in turn and then with none.

    A fault may come too late, as in a resumed run. That ends the trial, and it is not counted.
    """
    struck: list[dict[str, Any]] = []
    problems: list[str] = []
    with tempfile.TemporaryDirectory() as name:
        desk = _new_desk(case, name)
        for fault in [*faults, Fault()]:
            endings = launcher.launch(case, fault, desk, processes=processes)
            files = verdicts.files_in(desk)
            has_struck = f"{REPORT} struck" in endings[0].said
            struck += [dataclasses.asdict(fault)] * has_struck
            had_finished = verdicts.had_finished(endings)
            is_last = endings[0].status == 0 or had_finished or not has_struck
            if is_last:
                found = verdicts.at_the_end(files, endings, last=run["last"])
            else:
                found = verdicts.after_a_fault(files, endings, first=run["first"], last=run["last"])
            if had_finished and files != run["last"] and not found:
                forced = dataclasses.replace(case, line=f"{case.line} --force")
                endings = launcher.launch(forced, Fault(), desk, processes=processes)
                found = verdicts.at_the_end(verdicts.files_in(desk), endings, last=run["last"])
            if found:
                _log.warning("%s\nFound %s.", "\n".join(x.said for x in endings), found)
            problems += found
            if is_last:
                break
    return {"struck": struck, "had_finished": had_finished, "problems": problems}


def _new_desk(case: Case, parent: str) -> Path:
    (desk := Path(parent, "desk")).mkdir()
    for name in case.before:
        (desk / name).mkdir() if name.endswith("/") else (desk / name).write_text("older")
    return desk
