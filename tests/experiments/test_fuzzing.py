import numpy as np
import pytest

from experiments.fuzzing import worker
from experiments.fuzzing.targets import TARGETS, random_for


@pytest.mark.parametrize("name", ["names", "lists", "weights", "torch"])
def test_the_first_inputs_are_accepted_or_refused(tmp_path, name, caplog):
    # Notices quote names that are not UTF-8, which a worker of xdist cannot report.
    caplog.set_level("CRITICAL", "jaxnerv")
    target = TARGETS[name](tmp_path)
    outcomes = [worker.outcome_of(target.prepare(random_for(0, x))) for x in range(25)]
    assert {outcome for outcome, _ in outcomes} == {worker.ACCEPTED, worker.REFUSED}


@pytest.mark.parametrize("call", [lambda: int("x"), lambda: np.ones(1) / 0])
def test_other_errors_and_warnings_are_faults(call):
    assert worker.outcome_of(call)[0] == worker.FAULT
