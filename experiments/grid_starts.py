"""The grid model from its shipped start, beside the starts that need no training."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from experiments.bench import psnr, size_of
from jaxnerv.codec.budget import Budget
from jaxnerv.codec.grid_fitting import GridFit, GridFitter
from jaxnerv.codec.grid_planning import NO_START, plan_grid
from jaxnerv.codec.layout import layout_of
from jaxnerv.codec.network import frames_of
from jaxnerv.codec.settings import Settings
from jaxnerv.learn.grid_course import Course, GridStart
from jaxnerv.models.contract import SHARED

GOAL_PSNR = 25
_STEP_LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_PIXELS_A_SECOND = 250_000  # of the clip, for the fits of equal time: 30 s for bunny-180
_RANDOM_GAINS = (1.0, 1.4)


def compare(frames: np.ndarray) -> dict[str, Any]:
    """By start: the shortest fit that reaches the goal, and a fit of the same seconds for all."""
    learned, cosine = (
        plan_grid(Settings(init=init), None, size_of(frames), len(frames))
        for init in (None, NO_START)
    )
    courses = {
        "learned": [learned.course],
        "cosine": [cosine.course],
        "random": [_random(cosine.course, gain) for gain in _RANDOM_GAINS],
    }
    rows = {}
    for name, choices in courses.items():
        rows[name] = _soonest(choices, frames, learned.price)
        if name != "random":
            seconds = math.prod(frames.shape[:3]) / _PIXELS_A_SECOND
            budget = Budget(deadline=time.monotonic() + seconds)
            rows[name]["equal_seconds"] = _fit(choices[0], frames, learned.price, budget)
    return rows


def _soonest(courses: list[Course], frames: np.ndarray, price: float) -> dict[str, Any]:
    """Each length is a whole fit, with a schedule of its own."""
    for steps in _STEP_LADDER:
        for course in courses:
            if (row := _fit(course, frames, price, Budget(steps=steps)))["psnr"] >= GOAL_PSNR:
                return {"steps_to_goal": steps, "seconds_to_goal": row["seconds"]}
    return {"steps_to_goal": None, "seconds_to_goal": None}


def _random(course: Course, gain: float) -> Course:
    rng, decoder = np.random.default_rng(0), {}
    for name, shape in course.config.layer_shapes().items():
        scale = 0.1 if name.startswith("contract") else gain
        kernel = rng.normal(0, scale / math.sqrt(max(shape)), shape)
        decoder[name] = {"kernel": kernel, "bias": np.zeros(shape[1])}
    return dataclasses.replace(course, start=GridStart(decoder, course.usual_rates()))


def _fit(course: Course, frames: np.ndarray, price: float, budget: Budget) -> dict[str, Any]:
    """Seconds are those of training, after compiling."""
    fitter, config, moments = GridFitter([0], course, frames), course.config, []

    def observe(_: GridFit) -> None:
        moments.append(time.perf_counter())

    fit = fitter.train(fitter.new_fit(price), budget, observe=observe)
    weights, _ = layout_of(config).unflatten([x.values() for x in fitter.quantised(fit)])
    weights |= {SHARED: course.start.decoder} if config.start and course.start else {}
    drawn = np.stack(list(frames_of(config, jax.device_put(weights), config.inputs(frames))))
    size, error = len(fitter.packed(fit)), np.sum(((drawn - frames.astype(np.float32)) / 255) ** 2)
    return {
        "psnr": psnr(drawn, frames),
        "bytes": size,
        "cost": float(error + 8 * price * size),
        "seconds": moments[-1] - moments[0],
    }
