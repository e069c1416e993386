"""The one training loop: pmap, progress, logs, checkpoints and signals around a pure step."""

import contextlib
import dataclasses
import itertools
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from jaxnerv.data.loader import load_ahead
from jaxnerv.data.splits import Split, choose_clips
from jaxnerv.errors import InputError
from jaxnerv.learn import TrainState, init_state, train_step
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.run import folders, hosts
from jaxnerv.run.checkpoints import CHECKPOINTS, Checkpoints
from jaxnerv.run.devices import core_count, describe
from jaxnerv.run.logs import RunLog, summarise_log
from jaxnerv.run.progress import progress_bar
from jaxnerv.run.signals import Interrupted, stop_requests

_log = logging.getLogger(__name__)

MOST_SKIPS = 10
_AXIS = "devices"
_MOST_WORKERS = 16  # unless asked for: each holds a batch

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
    """Those of all processes. Their number divides the batch."""
    tensorboard: bool = False
    checkpoint_seconds: float = 60
    workers: int | None = None
    """The threads that load batches in each process. By default, one for each core."""

    def __post_init__(self) -> None:
        if self.workers is not None and not 0 < self.workers <= 1024:
            raise InputError("--workers must be from 1 to 1024.")
        if not self.checkpoint_seconds >= 0:
            raise InputError("--checkpoint-seconds must be zero or more.")


def clips_for(folder: Path, data: Path | None, unseen: Path | None) -> Split:
    """The split of a new run, or the one that the run in `folder` began with."""
    begun = hosts.on_lead(lambda: folders.begun_config(folder)) or {}
    split = choose_clips(data, unseen, begun=begun.get("training_clips"))
    if len(split.scored) < len(split.unseen):
        _log.info("Scoring on %d of the %d unseen clips.", len(split.scored), len(split.unseen))
    return split


def run(
    job: Job,
    folder: Path,
    config: Record,
    finish: Callable[[Path, PyTree, Record], Record],
    options: Options,
    split: Split,
) -> Record:
    """Trains in a folder that is held for `config`, and returns what `finish` gives on the lead.

    `finish` gets the local folder to write in, the weights, and the run's devices and times.
    """
    hosts.require_same(config)
    own = folders.RunFolder(folder, str(folder))  # only the lead's is ever touched

    def claim() -> None:
        nonlocal own
        own = held.enter_context(folders.claim(folder, config, split.names()))

    def conclude() -> Record:
        devices = {"devices": describe(options.devices)}
        results = finish(own.path, params, devices | summarise_log(own.path))
        own.send()
        return results

    with contextlib.ExitStack() as held:
        hosts.on_lead(claim)
        params = train(job, own, options)
        return hosts.on_lead(conclude)


def train(job: Job, folder: folders.RunFolder, options: Options) -> PyTree:
    """Runs the job from the newest checkpoint in `folder` to its end, and returns the weights."""
    devices = options.devices
    _log.info("Running on %s.", describe(devices))
    name = f"{folder.name}/{CHECKPOINTS}"
    checkpoints = hosts.lead_only(lambda: Checkpoints(folder.path / CHECKPOINTS, name=name))
    done, state = _first_state(job, checkpoints)
    if done:
        _log.info("Resuming at step %d of %d.", done, job.steps)
    if done == job.steps:
        return state.params

    step_fn = signalling_step(job.loss_fn, job.optimiser, devices)
    local = [device for device in devices if device.process_index == jax.process_index()]
    count = job.batch // hosts.process_count()
    rows = range(count * jax.process_index(), count * (jax.process_index() + 1))

    def local_batch(step: int) -> PyTree:
        batch = job.batch_at(step, rows)
        return jax.tree.map(lambda x: x.reshape(len(local), -1, *x.shape[1:]), batch)

    def started(batches: Iterable[PyTree], state: TrainState) -> Iterator[tuple[Any, ...]]:
        for batch in batches:
            wish = np.full(len(local), signals[0] if signals else 0, np.int32)
            state, *reports = step_fn(state, (batch, wish))
            yield state, reports

    workers = options.workers or min(core_count(), _MOST_WORKERS)
    batches = load_ahead(local_batch, range(done, job.steps), workers=workers)

    def save() -> None:
        if checkpoints and log:
            log.sync()
            checkpoints.save(step, state)
            folder.send()

    log = hosts.lead_only(
        lambda: RunLog(folder.path, resumed_at=done, tensorboard=options.tensorboard)
    )
    with (
        stop_requests() as signals,
        contextlib.closing(log) if log else contextlib.nullcontext(),
        contextlib.closing(batches),
        progress_bar("training", total=job.steps, done=done, hidden=not log) as bar,
    ):
        bar.set_postfix_str("compiling")
        saved_at = stepped_at = time.monotonic()
        skips = 0
        # A step is read only once the next has been queued, so the devices never wait for this.
        queued = itertools.chain(started(batches, replicate(state, local)), [None])
        for step, (finished, following) in enumerate(itertools.pairwise(queued), done + 1):
            assert finished is not None
            state, (report, agreed) = finished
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
            # Several processes must stop at one step, so their wishes travel through it.
            is_alone = hosts.process_count() == 1
            if signal_number := signals[0] if signals and is_alone else agreed.item():
                jax.block_until_ready(following)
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
    return _over_devices(partial(train_step, loss_fn, optimiser, axis_name=_AXIS), devices)


def signalling_step(
    loss_fn: LossFn, optimiser: optax.GradientTransformation, devices: list[jax.Device]
) -> Callable[[TrainState, PyTree], PyTree]:
    """The same for a pair of a batch and each device's signal. It also returns their largest."""

    def step(state: TrainState, given: tuple[PyTree, jax.Array]) -> PyTree:
        stepped = train_step(loss_fn, optimiser, state, given[0], axis_name=_AXIS)
        return *stepped, jax.lax.pmax(given[1], _AXIS)

    return _over_devices(step, devices)


def _over_devices(step: Callable[..., PyTree], devices: list[jax.Device]) -> Any:
    return jax.pmap(step, _AXIS, in_axes=(None, 0), out_axes=None, devices=devices)


def replicate(state: TrainState, devices: list[jax.Device]) -> TrainState:
    """Places the state as `parallel_step` returns it; otherwise the second step compiles again."""
    mesh = jax.sharding.Mesh(devices, _AXIS)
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
