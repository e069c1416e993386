import dataclasses
import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

from jaxnerv.errors import InputError
from jaxnerv.run import driver
from jaxnerv.run.devices import dividing
from jaxnerv.run.folders import RunFolder
from jaxnerv.run.logs import read_log
from jaxnerv.run.signals import Interrupted


def batch_at(step, rows=range(8)):
    return np.random.default_rng(step).normal(size=(8, 3)).astype(np.float32)[rows]


JOB = driver.Job(
    loss_fn=lambda params, batch: jnp.mean((params["w"] - batch) ** 2),
    optimiser=optax.adam(optax.cosine_decay_schedule(0.1, 20)),
    init=lambda: {"w": jnp.ones(3)},
    batch_at=batch_at,
    batch=8,
    steps=20,
)


def train(folder, devices=2, tensorboard=False, **changes):
    folder.mkdir(exist_ok=True)
    job = dataclasses.replace(JOB, **changes)
    options = driver.Options(
        devices=dividing(jax.devices()[:devices], job.batch), tensorboard=tensorboard
    )
    return driver.train(job, RunFolder(folder, str(folder)), options)["w"]


def interrupt(folder, number):
    def signalling(step, _):
        if step == 9:
            os.kill(os.getpid(), number)
            time.sleep(0.05)
        return batch_at(step)

    with pytest.raises(Interrupted, match="same command resumes") as stop:
        train(folder, batch_at=signalling)
    assert stop.value.signal_number == number
    assert 0 < len(read_log(folder)) < JOB.steps


def test_matches_a_plain_loop_and_logs_every_step(tmp_path):
    params = JOB.init()
    moments = JOB.optimiser.init(params)
    for step in range(JOB.steps):
        updates, moments = JOB.optimiser.update(
            jax.grad(JOB.loss_fn)(params, batch_at(step)), moments
        )
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(train(tmp_path, 8, tensorboard=True), params["w"], atol=1e-5)
    log = read_log(tmp_path)
    assert [record["step"] for record in log] == list(range(1, 21))
    assert log[0]["loss"] == pytest.approx(np.mean((1 - batch_at(0)) ** 2))
    assert b"grad_norm" in next((tmp_path / "tensorboard").iterdir()).read_bytes()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_the_resumed_run_equals_an_unbroken_one(tmp_path, number):
    interrupt(tmp_path / "broken", number)
    with (tmp_path / "broken" / "log.jsonl").open("a") as log:
        log.write('{"step": 99}\n{"ste')  # as a later, killed attempt would leave it
    np.testing.assert_array_equal(train(tmp_path / "broken"), train(tmp_path / "whole"))
    broken, whole = ([x["loss"] for x in read_log(tmp_path / name)] for name in ("broken", "whole"))
    assert broken == whole


@pytest.mark.parametrize("devices", [1, 3, 8])
def test_resumes_on_any_number_of_devices(tmp_path, devices):
    interrupt(tmp_path / "broken", signal.SIGTERM)
    np.testing.assert_allclose(
        train(tmp_path / "broken", devices), train(tmp_path / "whole"), atol=1e-5
    )


def test_a_finished_run_trains_no_more(tmp_path):
    np.testing.assert_array_equal(train(tmp_path), train(tmp_path, batch_at=None))


def test_one_bad_device_skips_the_step_for_all(tmp_path, caplog):
    def spoiled(step, _):
        batch = batch_at(step)
        batch[-1] *= np.nan if step == 4 else 1
        return batch

    assert np.isfinite(train(tmp_path, batch_at=spoiled)).all()
    assert [(x["step"], x["loss"]) for x in read_log(tmp_path) if x["skipped"]] == [(5, None)]
    assert "Step 5 " in caplog.text


def test_a_run_of_bad_steps_stops_with_advice(tmp_path):
    with pytest.raises(InputError, match="lower --outer-rate"):
        train(tmp_path, batch_at=lambda step, _: batch_at(step) * np.inf)
    assert len(read_log(tmp_path)) == driver.MOST_SKIPS


def test_a_checkpoint_of_another_shape_or_a_damaged_one_is_refused(tmp_path):
    train(tmp_path)
    with pytest.raises(InputError, match="another model"):
        train(tmp_path, init=lambda: {"w": jnp.ones(1)})
    for path in (tmp_path / "checkpoints" / "20").rglob("d/*"):
        path.write_bytes(b"")
    with pytest.raises(InputError, match="damaged"):
        train(tmp_path)


@pytest.mark.parametrize("failing", ["os.posix_fallocate", "orbax.checkpoint.Checkpointer.save"])
def test_a_checkpoint_that_cannot_be_written_is_explained(tmp_path, monkeypatch, failing):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    interrupt(tmp_path / "run", signal.SIGTERM)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "unraisablehook", sys.unraisablehook)
        patch.setattr(failing, full, raising=False)
        with pytest.raises(InputError, match=r"checkpoint in .*: No space left"):
            train(tmp_path / "run")
    np.testing.assert_array_equal(train(tmp_path / "run"), train(tmp_path / "unbroken"))


def test_no_folder_is_renamed_and_orbax_reads_the_checkpoints(tmp_path, monkeypatch):
    def like_gcsfuse(move):
        def refusing(source, *rest, **options):
            if Path(source).is_dir():
                raise OSError(errno.EMFILE, "Too many open files")
            return move(source, *rest, **options)

        return refusing

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, like_gcsfuse(getattr(os, name)))
    weights = train(tmp_path)
    manager = ocp.CheckpointManager(tmp_path / "checkpoints")
    stored = manager.restore(manager.latest_step(), args=ocp.args.StandardRestore())
    np.testing.assert_array_equal(stored["params.w"], weights)


@pytest.mark.parametrize("name", ["20", "20.orbax-checkpoint-tmp"])
def test_a_half_written_checkpoint_is_passed_over_and_removed(tmp_path, name):
    interrupt(tmp_path / "run", signal.SIGTERM)
    (half := tmp_path / "run" / "checkpoints" / name / "default" / "half").mkdir(parents=True)
    (notes := tmp_path / "run" / "checkpoints" / "notes").touch()
    np.testing.assert_array_equal(train(tmp_path / "run"), train(tmp_path / "unbroken"))
    assert notes.exists() and not half.exists()


@pytest.mark.parametrize(
    "failing", ["os.fsync", "tensorboardX.event_file_writer.EventsWriter.flush"]
)
def test_a_log_that_cannot_be_written_is_explained(tmp_path, monkeypatch, failing):
    def full(*_):
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(failing, full)
    with pytest.raises(InputError, match="no space left"):
        train(tmp_path, tensorboard=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_fails_in_orbaxs_threads_leaves_no_traceback(tmp_path):
    program = """
import os, pathlib, resource, sys
import numpy as np
from jaxnerv.run import checkpoints
checkpoints._try_room = lambda *_: None  # as when the disk fills just afterwards
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    checkpoints.Checkpoints(pathlib.Path(sys.argv[1])).save(1, list(np.random.rand(60, 3000)))
except checkpoints.InputError as error:
    print(error)
"""
    ended = subprocess.run(
        [sys.executable, "-B", "-c", program, tmp_path],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert ": File too large. Check the disk." in ended.stdout
    assert (ended.returncode, "Traceback" in ended.stderr) == (0, False), ended.stderr
