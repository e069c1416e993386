"""The experiment must strike, and must notice harm, or its clean results say nothing."""

import contextlib
import sys

import pytest

from experiments.faults import campaign, verdicts
from experiments.faults.cases import Case
from experiments.faults.processes import Ending, Launcher, can_mount
from experiments.faults.victim import Fault
from tests.codec.fixtures import GOLDEN

FIRST, LAST = {"out": "old"}, {"out": "new"}
KILLED, REFUSED = Ending(-9, ""), Ending(1, "error: out already exists.")


@pytest.mark.parametrize(
    ("files", "ending", "found"),
    [
        ({"out": "old", "out.resume/0": "half"}, KILLED, []),
        (LAST, Ending(1, "error: no space"), []),
        ({"out": "half"}, KILLED, ["damaged out"]),
        ({}, KILLED, ["lost out"]),
        (FIRST, Ending(1, "Traceback"), ["a failure with no message", "a traceback"]),
    ],
)
def test_harm_from_a_fault_is_noticed(files, ending, found):
    assert verdicts.after_a_fault(files, [ending], first=FIRST, last=LAST) == found


@pytest.mark.parametrize(
    ("files", "ending", "found"),
    [
        (LAST, REFUSED, []),
        (FIRST, REFUSED, ["a different out"]),
        (LAST | {"out.resume": "a folder"}, Ending(0, ""), ["litter out.resume"]),
        (LAST, Ending(1, "error: in use"), ["the same command ended with 1"]),
    ],
)
def test_a_wrong_end_is_noticed(files, ending, found):
    assert verdicts.at_the_end(files, [ending], last=LAST) == found


@pytest.mark.skipif(sys.platform != "linux", reason="forks after importing JAX")
def test_a_real_command_meets_a_kill_and_a_full_disk(tmp_path):
    case, fills_disks = Case(f"decode '{GOLDEN}/siren.nerv' -o out.npy"), can_mount()
    faults = [Fault(kind="no bytes", change=0)] * fills_disks + [Fault(kind="kill", change=1)]
    with contextlib.closing(Launcher(tmp_path, fills_disks=fills_disks)) as launcher:
        run = campaign.unbroken(case, launcher)
        trial = campaign.trial(case, launcher, run, faults, processes=1)
    # A fault is reached only if the one before it has stopped the command.
    assert [x["kind"] for x in trial["struck"]] == [x.kind for x in faults]
    assert (trial["problems"], list(run["last"])) == ([], ["out.npy"])
