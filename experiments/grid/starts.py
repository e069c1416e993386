"""The grid model from its shipped start, beside the starts that need no training."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from experiments.common.bench import psnr, size_of
from jaxnerv.fit.budget import Budget
from jaxnerv.fit.rendering import frames_of
from jaxnerv.format.layout import layout_of
from jaxnerv.methods.grid.fitting import GridFit, GridFitter
from jaxnerv.methods.grid.method import schedule_for
from jaxnerv.methods.grid.schedule import GridStart, Schedule
from jaxnerv.methods.options import NO_START, EncodeOptions
from jaxnerv.models.contract import SHARED

GOAL_PSNR = 25
_STEP_LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_PIXELS_A_SECOND = 250_000  # of the clip, for the fits of equal time: 30 s for bunny-180
_RANDOM_GAINS = (1.0, 1.4)


def compare(frames: np.ndarray) -> dict[str, Any]:
    """By start: the shortest fit that reaches the goal, and a fit of the same seconds for all."""
    (learned, rd_lambda), (cosine, _) = (
        schedule_for(EncodeOptions.of(init=init), None, size_of(frames), len(frames))
        for init in (None, NO_START)
    )
    schedules = {
        "learned": [learned],
        "cosine": [cosine],
        "random": [_random(cosine, gain) for gain in _RANDOM_GAINS],
    }
    rows = {}
    for name, choices in schedules.items():
        rows[name] = _soonest(choices, frames, rd_lambda)
        if name != "random":
            seconds = math.prod(frames.shape[:3]) / _PIXELS_A_SECOND
            budget = Budget(deadline=time.monotonic() + seconds)
            rows[name]["equal_seconds"] = _fit(choices[0], frames, rd_lambda, budget)
    return rows


def _soonest(schedules: list[Schedule], frames: np.ndarray, rd_lambda: float) -> dict[str, Any]:
    """Each length is a whole fit, with a schedule of its own."""
    for steps in _STEP_LADDER:
        for schedule in schedules:
            if (row := _fit(schedule, frames, rd_lambda, Budget(steps=steps)))["psnr"] >= GOAL_PSNR:
                return {"steps_to_goal": steps, "seconds_to_goal": row["seconds"]}
    return {"steps_to_goal": None, "seconds_to_goal": None}


def _random(schedule: Schedule, gain: float) -> Schedule:
    rng, decoder = np.random.default_rng(0), {}
    for name, shape in schedule.config.layer_shapes().items():
        scale = 0.1 if name.startswith("contract") else gain
        kernel = rng.normal(0, scale / math.sqrt(max(shape)), shape)
        decoder[name] = {"kernel": kernel, "bias": np.zeros(shape[1])}
    return dataclasses.replace(schedule, start=GridStart(decoder, schedule.usual_rates()))


def _fit(
    schedule: Schedule, frames: np.ndarray, rd_lambda: float, budget: Budget
) -> dict[str, Any]:
    """Seconds are those of training, after compiling."""
    fitter, config, times = GridFitter([0], schedule, frames), schedule.config, []

    def observe(_: GridFit) -> None:
        times.append(time.perf_counter())

    fit = fitter.train(fitter.new_fit(rd_lambda), budget, observe=observe)
    weights, _ = layout_of(config).unflatten([x.values() for x in fitter.quantised(fit)])
    weights |= {SHARED: schedule.start.decoder} if config.start and schedule.start else {}
    drawn = np.stack(list(frames_of(config, jax.device_put(weights), config.inputs(frames))))
    size, error = len(fitter.packed(fit)), np.sum(((drawn - frames.astype(np.float32)) / 255) ** 2)
    return {
        "psnr": psnr(drawn, frames),
        "bytes": size,
        "cost": float(error + 8 * rd_lambda * size),
        "seconds": times[-1] - times[0],
    }
