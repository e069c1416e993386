"""Two steps of every network: whether a benchmark will run, and about how long it will take."""

import itertools
import math
import time
from collections.abc import Sequence

import jax
import numpy as np

from jaxnerv.benchmark.networks import NetworkJob
from jaxnerv.benchmark.scores import Row
from jaxnerv.errors import InputError
from jaxnerv.fit.streaming import Streaming, streamed_steps
from jaxnerv.fit.training import new_fit, segment_key
from jaxnerv.learn import Clip, make_clip
from jaxnerv.run.progress import progress_bar
from jaxnerv.run.workers import working_on


def rehearse(jobs: Sequence[NetworkJob], devices: tuple[jax.Device, ...]) -> list[Row]:
    """For each model and size: its jobs, their steps, and the hours at the second step's pace."""
    firsts = {job.config: job for job in reversed(jobs)}
    seconds = {}
    with progress_bar("rehearsal", total=len(firsts), unit="network") as bar:
        for config, job in reversed(firsts.items()):
            with working_on(devices[0], lower="--params or --batch"):
                seconds[config] = _second_step_seconds(job, devices)
            bar.update()
    return [
        {
            "model": model,
            "size": size,
            "jobs": len(own),
            "steps": sum(x.steps for x in own),
            "hours": sum(x.steps * seconds[x.config] for x in own) / 3600,
        }
        for (model, size), own in by_model(jobs).items()
    ]


def by_model(jobs: Sequence[NetworkJob]) -> dict[tuple[str, str], list[NetworkJob]]:
    groups: dict[tuple[str, str], list[NetworkJob]] = {}
    for job in jobs:
        groups.setdefault((job.labels["model"], job.labels["size"]), []).append(job)
    return groups


def opening(job: NetworkJob) -> tuple[Clip, np.ndarray]:
    """The video's first frames, and the samples of two steps on them."""
    config, protocol = job.config, job.protocol
    frames = np.stack(list(itertools.islice(job.video.source, 2 * protocol.batch)))
    clip = make_clip(config, frames)
    if protocol.mask_training:
        clip = clip._replace(weights=~job.holes()[: len(frames)])
    samples = protocol.recipe_for(config).samples(config, clip.weights)  # type: ignore[arg-type]
    order = np.resize(np.flatnonzero(samples), (2, protocol.batch * samples.shape[1]))
    return clip, order.astype(np.int32)


def _second_step_seconds(job: NetworkJob, devices: tuple[jax.Device, ...]) -> float:
    """The first one compiles."""
    config, recipe = job.config, job.protocol.recipe_for(job.config)
    key, streaming = segment_key(job.protocol.seed, 0), Streaming(job.protocol.batch, devices)
    (clip, order), (state, constraints, *_) = opening(job), new_fit(key, config, recipe)
    rates, seconds = recipe.rate_at(np.zeros(1)).astype(np.float32), math.nan
    for number, samples in enumerate(order):
        began, held = time.monotonic(), (state, constraints, key)
        state, is_finite = streamed_steps(
            config, recipe, streaming, held, clip, order=samples[None], rates=rates, first=number
        )
        seconds = time.monotonic() - began
        if not is_finite:
            raise InputError(
                f"{job.labels['model']} has a loss or gradient that is not finite, in step "
                f"{number + 1} on {job.video.name}. Check the model, or lower --rate."
            )
    return seconds
