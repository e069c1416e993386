"""First guesses at how long a plan takes, from the kind of machine alone."""

import math
from collections.abc import Sequence

import jax

from jaxnerv.fit.budget import LEAST_TIMED_STEPS
from jaxnerv.fit.pacing import duration
from jaxnerv.methods.contract import Plan
from jaxnerv.run.devices import core_count, describe

_DEFAULT_SECONDS, _COMPILE_SECONDS = 120, 15
# Nominal pixels trained per second. The accelerator's is a guess.
_CORE_SPEED, _ACCELERATOR_SPEED = 2.5e6, 1e8


def default_epochs(frame_cost: float, lengths: list[int], device: jax.Device) -> int:
    """About two minutes' worth: more if that would show nothing, less if it would add nothing."""
    affordable = _DEFAULT_SECONDS * _nominal_speed(device) / (frame_cost * sum(lengths))
    least, most = max(10, 300 / lengths[0]), max(300, 2000 / lengths[0])
    return round(min(max(affordable, least), most))


def describe_plan(plan: Plan, devices: Sequence[jax.Device]) -> str:
    header = plan.header
    frames, count, (width, height) = len(header.timing), len(header.segments), header.size
    return (
        f"{header.name} on {describe(list(devices))}: {frames} frame{'s' * (frames > 1)} "
        f"of {width}x{height} in {count} segment{'s' * (count > 1)}"
    )


def expected_time(
    plan: Plan, segments: int, devices: Sequence[jax.Device], limit: float, *, zoom: int = 1
) -> str:
    """For so many segments, under a limit in seconds that may be too short."""
    rounds = -(-segments // (1 if devices[0].platform == "cpu" else len(devices)))
    # Drawing a frame costs about a quarter of training on it.
    steps = max(plan.epochs, zoom**2 / 4) * plan.header.lengths[0]
    least, whole = (
        _COMPILE_SECONDS + rounds * x * plan.frame_cost / _nominal_speed(devices[0])
        for x in (min(LEAST_TIMED_STEPS, steps), steps)
    )
    return f"Expected time: roughly {duration(min(max(limit, least), whole))}."


def _nominal_speed(device: jax.Device) -> float:
    return _CORE_SPEED * math.sqrt(core_count()) if device.platform == "cpu" else _ACCELERATOR_SPEED
