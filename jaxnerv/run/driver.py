"""The one training loop: pmap, progress, logs, checkpoints and signals around a pure step."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import optax

from jaxnerv.errors import InputError
from jaxnerv.learn import TrainState, init_state, train_step
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.run.checkpoints import Checkpoints
from jaxnerv.run.devices import describe
from jaxnerv.run.folders import CHECKPOINTS
from jaxnerv.run.logs import RunLog
from jaxnerv.run.prefetch import prefetch
from jaxnerv.run.progress import progress_bar
from jaxnerv.run.signals import Interrupted, stop_requests

_log = logging.getLogger(__name__)

MOST_SKIPS = 10
_CHECKPOINT_SECONDS = 60


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """What to train. With a batch that depends on its step alone, a resumed run is exact."""

    loss_fn: LossFn
    """The mean loss of a batch's examples."""
    optimiser: optax.GradientTransformation
    init: Callable[[], PyTree]
    """Makes the first weights; it must be traceable."""
    batch_at: Callable[[int], PyTree]
    """A step's batch on the host, with `batch` rows in each leaf."""
    batch: int
    steps: int


def train(
    job: Job, folder: Path, *, devices: list[jax.Device], tensorboard: bool = False
) -> PyTree:
    """Runs the job from the newest checkpoint in `folder` to its end, and returns the weights."""
    devices = _dividing(devices, job.batch)
    _log.info("Running on %s.", describe(devices))
    checkpoints = Checkpoints(folder / CHECKPOINTS)
    first_state = jax.jit(lambda: init_state(job.init(), job.optimiser))
    done, state = checkpoints.restore(jax.eval_shape(first_state)) or (0, None)
    if done:
        _log.info("Resuming at step %d of %d.", done, job.steps)
    if state is not None and done == job.steps:
        return state.params

    step_fn = parallel_step(job.loss_fn, job.optimiser, devices)

    def sharded_batch(step: int) -> PyTree:
        return jax.tree.map(lambda x: x.reshape(len(devices), -1, *x.shape[1:]), job.batch_at(step))

    with (
        stop_requests() as signals,
        contextlib.closing(RunLog(folder, resumed_at=done, tensorboard=tensorboard)) as log,
        contextlib.closing(prefetch(sharded_batch, range(done, job.steps))) as batches,
        progress_bar("training", total=job.steps, done=done) as bar,
    ):
        bar.set_postfix_str("compiling")
        state = replicate(jax.device_get(state or first_state()), devices)
        saved_at = stepped_at = time.monotonic()
        skips = 0
        for step, batch in enumerate(batches, done + 1):
            state, report = step_fn(state, batch)
            loss, grad_norm, skipped = (x.item() for x in jax.device_get(report))
            now = time.monotonic()
            log.write(
                step, loss=loss, grad_norm=grad_norm, skipped=skipped, seconds=now - stepped_at
            )
            stepped_at = now
            bar.set_postfix_str(f"loss {loss:.4f}", refresh=False)
            if step == done + 1:
                bar.unpause()  # compiling says nothing about the time left
            bar.update()

            skips = skips + 1 if skipped else 0
            if skipped:
                _log.warning("Step %d had a loss or gradient that is not finite: skipped.", step)
            if skips == min(MOST_SKIPS, job.steps):
                raise InputError(
                    f"Training diverged: {skips} steps in a row were not finite. Start again in "
                    "another --out with a lower --outer-rate or --inner-rate."
                )
            if signals or step == job.steps or now - saved_at > _CHECKPOINT_SECONDS:
                checkpoints.save(step, state)
                saved_at = now
            if signals:
                message = f"Saved at step {step} of {job.steps}. The same command resumes."
                raise Interrupted(message, signals[0])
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


def _dividing(devices: list[jax.Device], batch: int) -> list[jax.Device]:
    """The most devices that share the batch evenly. The batch itself never follows the devices."""
    count = max(count for count in range(1, len(devices) + 1) if batch % count == 0)
    if count < len(devices):
        level = logging.INFO if devices[0].platform == "cpu" else logging.WARNING
        _log.log(level, "A batch of %d can use %d of the %d devices.", batch, count, len(devices))
    return devices[:count]
