"""Trains a video's segments, one to a device at a time, saving as it goes."""

import dataclasses
import itertools
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import jax
import numpy as np

from jaxnerv.codec.workspace import Workspace
from jaxnerv.errors import InputError
from jaxnerv.fit.budget import Budget
from jaxnerv.fit.pacing import Pace
from jaxnerv.fit.training import Fit, fit_frames, new_fit
from jaxnerv.format import records
from jaxnerv.methods.grid.fitting import GridFit, GridFitter
from jaxnerv.methods.grid.method import GridPlan
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.planning import Plan
from jaxnerv.run.signals import Interrupted, stop_requests
from jaxnerv.video.source import VideoSource

_SAVE_SECONDS = 20  # the most that a crash or a power cut can lose


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """What the segments of one encode share."""

    plan: Plan
    settings: EncodeOptions
    workspace: Workspace
    pace: Pace


def train_segments(
    job: Job, source: VideoSource, pending: Sequence[int], devices: Sequence[jax.Device]
) -> None:
    """Leaves the bytes of each pending segment in the workspace.

    A segment is read only when a device is free for it, so memory does not grow with the video.
    """
    running: dict[Future[None], jax.Device] = {}
    free = list(reversed(devices))

    def collect() -> None:
        # In short waits, since on some systems a signal's handler runs only between them.
        while not (finished := wait(running, 0.2, FIRST_COMPLETED).done):
            pass
        for future in finished:
            free.append(running.pop(future))
            future.result()

    with job.pace.shown(), stop_requests() as stops, ThreadPoolExecutor(len(devices)) as pool:
        try:
            for index, frames in _read_segments(source, job.plan.lengths, set(pending)):
                device = free.pop()
                running[pool.submit(_train, job, index, frames, device, stops)] = device
                del frames  # or two segments would be held while the next is read
                if not free:
                    collect()
            while running:
                collect()
        finally:
            stops.append(signal.SIGTERM)  # after a failure, the other devices save and stop


def _read_segments(
    source: VideoSource, lengths: Sequence[int], wanted: set[int]
) -> Iterator[tuple[int, np.ndarray]]:
    frames, frame = iter(source), np.dtype((np.uint8, (source.height, source.width, 3)))
    for index, length in enumerate(lengths[: max(wanted, default=-1) + 1]):
        run = itertools.islice(frames, length)
        if index in wanted:
            yield index, np.fromiter(run, frame, length)
        else:
            for _ in run:
                pass


def _train(job: Job, index: int, frames: np.ndarray, device: jax.Device, stops: list[int]) -> None:
    plan, saved_at = job.plan, time.monotonic()

    def observe(fit: Fit | GridFit) -> None:
        nonlocal saved_at
        job.pace.report(index, fit.done)
        is_stopping = bool(stops)
        if is_stopping or time.monotonic() - saved_at > _SAVE_SECONDS:
            job.workspace.save_fit(index, fit)
            saved_at = time.monotonic()
        if is_stopping:
            raise stopped()

    def observe_encoder(done: float) -> None:
        if not plan.epochs:
            job.pace.report(index, done)
        if stops:
            raise stopped()

    def stopped() -> Interrupted:
        saved = f"Stopped, with the work so far in {job.workspace.folder}."
        return Interrupted(f"{saved} Run the same command to go on.", stops[0])

    target = None if plan.bytes_per_frame is None else plan.bytes_per_frame * len(frames)
    visible = np.arange(len(frames)) % job.settings.fit_every == 0

    def budget(done: float) -> Budget:
        return job.pace.budget(index, steps=plan.epochs * int(visible.sum()), done=done)

    def fit_grid(grid: GridPlan) -> bytes:
        schedule = dataclasses.replace(grid.schedule, frames=len(frames))
        fitter = GridFitter([job.settings.seed, index], schedule, frames)
        first = fitter.new_fit(grid.rd_lambda)
        fit = job.workspace.load_fit(index, lambda: first) or first
        fit = fitter.train(fit, budget(fit.done), target_bytes=target, observe=observe)
        return fitter.packed(fit, target_bytes=target)

    def fit_network() -> bytes:
        key = jax.random.fold_in(jax.random.key(np.uint32(job.settings.seed)), index)
        resumed = job.workspace.load_fit(index, lambda: new_fit(key, plan.config, plan.recipe))
        if not resumed and (params := plan.first_params(frames, observe_encoder)):
            resumed = new_fit(key, plan.config, plan.recipe, params)
        fitted = fit_frames(
            key,
            plan.config,
            frames,
            budget=budget(resumed.done if resumed else 0.0),
            recipe=plan.recipe,
            start=resumed or plan.start,
            stages=plan.compression.stages(target_bytes=target),
            observe=observe,
            capacity=plan.lengths[0],
            visible=visible,
        )
        return records.pack(fitted.quantised())

    try:
        with jax.default_device(device):
            data = fit_grid(plan.grid) if plan.grid else fit_network()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise InputError(
            f"{device.device_kind} ran out of memory. Lower --params or --segment-frames, or the "
            "frame size with --resize."
        ) from error
    job.workspace.save_segment(index, data)
