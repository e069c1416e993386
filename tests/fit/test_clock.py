import time

import numpy as np
import pytest

from jaxnerv.fit.budget import Budget, Clock


@pytest.mark.parametrize("seconds", [1e-4, 0.013, 0.07, 0.3])
def test_the_share_of_each_step_is_exact_however_long_steps_take(monkeypatch, seconds):
    """HiNeRV's rate jumps where its warm-up ends, so the last digit would change a file."""
    now, clock, done, shares = [0.0], Clock(Budget(steps=720)), 0.0, []
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    clock.start()
    for until in (0.625, 0.7501, 1):
        while done < until:
            call = clock.next_call(done=done, steps=len(shares), until=until)
            with clock.timing(call):
                now[0] += seconds * len(call.shares)
            done, shares = call.done, [*shares, *call.shares]
    assert done == 1
    np.testing.assert_array_equal(shares, np.arange(720) / 720)
