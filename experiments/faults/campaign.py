"""One case under one kind of fault: draws the faults, brings them, and judges what is left."""

import dataclasses
import logging
import random
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.faults import verdicts
from experiments.faults.cases import Case
from experiments.faults.processes import Launcher
from experiments.faults.victim import REPORT, Fault
from jaxnerv.errors import InputError

_log = logging.getLogger("jaxnerv.experiments")

_IN_A_ROW = 3  # so that runs which are resuming meet faults too
_MOST_DELAY = 0.02  # reaches into TensorStore's and FFmpeg's writes, which Python does not see

Draw = Callable[[random.Random, int, float], Fault]


def kill(rng: random.Random, changes: int, seconds: float) -> Fault:
    """Most of a tiny run's time goes on tracing, so most kills are aimed at its writing."""
    if rng.random() < 1 / 3:
        return Fault(kind="kill", delay=rng.uniform(0, seconds))
    delay = rng.choice([0, rng.uniform(0, _MOST_DELAY)])
    return Fault(kind="kill", change=rng.randrange(changes), delay=delay)


def full_disk(rng: random.Random, changes: int, _: float) -> Fault:
    kind: Any = rng.choice(["no bytes", "no bytes", "no files"])
    return Fault(kind=kind, change=rng.randrange(changes), spare=rng.randrange(3))


def death(rng: random.Random, changes: int, _: float) -> Fault:
    """At a change, since before the first the processes may not have met."""
    return Fault(kind="kill", change=rng.randrange(changes), delay=rng.uniform(0, _MOST_DELAY))


@dataclasses.dataclass(kw_only=True)
class Campaign:
    case: Case
    launcher: Launcher

    def __post_init__(self) -> None:
        """Makes the unbroken run, which the others must equal."""
        with tempfile.TemporaryDirectory() as name:
            self._first = verdicts.files_in(desk := self._new_desk(name))
            status, said = self.launcher.launch(self.case, Fault(), desk, processes=1)[0]
            self._last = verdicts.files_in(desk)
        report = re.search(rf"{REPORT} (\d+) changes in (\S+) s", said)
        if status != 0 or not report:
            raise InputError(f"`jaxnerv {self.case.line}` fails with no fault:\n{said}")
        self._changes, self._seconds = int(report[1]), float(report[2])

    def run(self, draw: Draw, *, count: int, processes: int, rng: random.Random) -> dict[str, Any]:
        """Goes on until `count` faults have struck. One may come too late, as in a resumed run."""
        tally: dict[str, Any] = {"faults": 0, "trials": 0, "had_finished": 0, "found": []}
        while tally["faults"] < count:
            with tempfile.TemporaryDirectory() as name:
                most = min(_IN_A_ROW, count - tally["faults"])
                faults = [draw(rng, self._changes, self._seconds) for _ in range(most)]
                self._trial(faults, self._new_desk(name), processes, tally)
        return tally

    def _trial(
        self, faults: list[Fault], desk: Path, processes: int, tally: dict[str, Any]
    ) -> None:
        struck: list[dict[str, Any]] = []
        for fault in [*faults, Fault()]:
            endings = self.launcher.launch(self.case, fault, desk, processes=processes)
            files = verdicts.files_in(desk)
            has_ended = endings[0].status == 0 or verdicts.had_finished(endings)
            has_struck = f"{REPORT} struck" in endings[0].said
            struck += [dataclasses.asdict(fault)] * has_struck
            if has_ended or not has_struck:
                found = verdicts.at_the_end(files, endings, last=self._last)
            else:
                found = verdicts.after_a_fault(files, endings, first=self._first, last=self._last)
            if found:
                tally["found"].append({"problems": found, "after": [*struck]})
                _log.warning(
                    "%s\nFound: %s", "\n".join(x.said for x in endings), tally["found"][-1]
                )
            if has_ended or not has_struck:
                break
        tally["faults"] += len(struck)
        tally["trials"] += bool(struck)
        tally["had_finished"] += verdicts.had_finished(endings)

    def _new_desk(self, parent: str) -> Path:
        (desk := Path(parent, "desk")).mkdir()
        for name in self.case.before:
            (desk / name).mkdir() if name.endswith("/") else (desk / name).write_text("older")
        return desk
