"""The one training loop: pmap, progress, logs, checkpoints and signals around a pure step."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from jaxnerv.data.prefetch import prefetch
from jaxnerv.errors import InputError
from jaxnerv.learn import TrainState, init_state, train_step
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.run import folders, hosts
from jaxnerv.run.checkpoints import Checkpoints
from jaxnerv.run.devices import describe, dividing
from jaxnerv.run.logs import RunLog, summarise_log
from jaxnerv.run.progress import progress_bar
from jaxnerv.run.signals import Interrupted, stop_requests

_log = logging.getLogger(__name__)

MOST_SKIPS = 10

Record = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """What to train. If rows depend on their step and number alone, any processes resume it."""

    loss_fn: LossFn
    """The mean loss of a batch's examples."""
    optimiser: optax.GradientTransformation
    init: Callable[[], PyTree]
    """Makes the first weights; it must be traceable."""
    batch_at: Callable[[int, range], PyTree]
    """Some rows of a step's batch, on the host. Each process asks for its own."""
    batch: int
    steps: int
    loss_name: str = "loss"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How a job runs. Nothing here changes its result, beyond rounding."""

    devices: list[jax.Device]
    """Those of all processes."""
    tensorboard: bool = False
    checkpoint_seconds: float = 60

    def __post_init__(self) -> None:
        if not self.checkpoint_seconds >= 0:
            raise InputError("--checkpoint-seconds must be zero or more.")


def run(
    job: Job,
    folder: Path,
    config: Record,
    finish: Callable[[PyTree, Record], Record],
    options: Options,
) -> Record:
    """Trains in a folder that is held for `config`, and returns what `finish` gives on the lead.

    `finish` gets the weights, and the run's devices and times.
    """
    hosts.require_same(config)
    options = dataclasses.replace(options, devices=dividing(options.devices, job.batch))
    with contextlib.ExitStack() as held:
        hosts.on_lead(lambda: held.enter_context(folders.claim(folder, config)))
        params = train(job, folder, options)
        devices = {"devices": describe(options.devices)}
        return hosts.on_lead(lambda: finish(params, devices | summarise_log(folder)))


def train(job: Job, folder: Path, options: Options) -> PyTree:
    """Runs the job from the newest checkpoint in `folder` on devices that divide its batch."""
    devices = options.devices
    _log.info("Running on %s.", describe(devices))
    checkpoints = hosts.lead_only(lambda: Checkpoints(folder / folders.CHECKPOINTS))
    done, state = _first_state(job, checkpoints)
    if done:
        _log.info("Resuming at step %d of %d.", done, job.steps)
    if done == job.steps:
        return state.params

    step_fn = parallel_step(job.loss_fn, job.optimiser, devices)
    local = [device for device in devices if device.process_index == jax.process_index()]
    count = job.batch // hosts.process_count()
    rows = range(count * jax.process_index(), count * (jax.process_index() + 1))

    def local_batch(step: int) -> PyTree:
        batch = job.batch_at(step, rows)
        return jax.tree.map(lambda x: x.reshape(len(local), -1, *x.shape[1:]), batch)

    def save() -> None:
        if checkpoints:
            checkpoints.save(step, state)

    log = hosts.lead_only(lambda: RunLog(folder, resumed_at=done, tensorboard=options.tensorboard))
    with (
        stop_requests() as signals,
        contextlib.closing(log) if log else contextlib.nullcontext(),
        contextlib.closing(prefetch(local_batch, range(done, job.steps))) as batches,
        progress_bar("training", total=job.steps, done=done, hidden=not log) as bar,
    ):
        bar.set_postfix_str("compiling")
        state = replicate(state, local)
        saved_at = stepped_at = time.monotonic()
        skips = 0
        for step, batch in enumerate(batches, done + 1):
            state, report = step_fn(state, batch)
            loss, grad_norm, skipped = (x.item() for x in jax.device_get(report))
            now = time.monotonic()
            if log:
                seconds = now - stepped_at
                log.write(step, loss=loss, grad_norm=grad_norm, skipped=skipped, seconds=seconds)
            stepped_at = now
            bar.set_postfix_str(f"{job.loss_name} {loss:.4f}", refresh=False)
            if step == done + 1:
                bar.unpause()  # compiling says nothing about the time left
            bar.update()

            skips = skips + 1 if skipped else 0
            if skipped and log:
                _log.warning("Step %d had a loss or gradient that is not finite: skipped.", step)
            if skips == min(MOST_SKIPS, job.steps):
                raise InputError(
                    f"Training diverged: {skips} steps in a row were not finite. Start again in "
                    "another --out with a lower --outer-rate, --inner-rate or --rate."
                )
            if signal_number := hosts.largest(signals[0] if signals else 0):
                hosts.on_lead(save)
                message = f"Saved at step {step} of {job.steps}. The same command resumes."
                raise Interrupted(message, signal_number)
            if step == job.steps or now - saved_at > options.checkpoint_seconds:
                save()
                saved_at = time.monotonic()
    return jax.device_get(state.params)


def parallel_step(
    loss_fn: LossFn, optimiser: optax.GradientTransformation, devices: list[jax.Device]
) -> Callable[[TrainState, PyTree], PyTree]:
    """`train_step` over devices: one state, and a batch with a leading axis of devices."""
    step = partial(train_step, loss_fn, optimiser, axis_name="devices")
    return jax.pmap(step, "devices", in_axes=(None, 0), out_axes=None, devices=devices)


def replicate(state: TrainState, devices: list[jax.Device]) -> TrainState:
    """Places the state as `parallel_step` returns it; otherwise the second step compiles again."""
    mesh = jax.sharding.Mesh(devices, "devices")
    return jax.device_put(state, jax.NamedSharding(mesh, jax.sharding.PartitionSpec()))


def _first_state(job: Job, checkpoints: Checkpoints | None) -> tuple[int, TrainState]:
    """The steps that are done, and the state on the host. Every process gets the lead's."""
    fresh = jax.jit(lambda: init_state(job.init(), job.optimiser))
    shapes = jax.eval_shape(fresh)
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def load() -> int:
        nonlocal state
        done, state = (checkpoints and checkpoints.restore(shapes)) or (0, fresh())
        return done

    return hosts.on_lead(load), jax.device_get(hosts.from_lead(jax.device_get(state)))
