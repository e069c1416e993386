"""Real processes on 127.0.0.1, with the coordinator bound there and cluster detection off."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from jaxnerv.errors import InputError
from jaxnerv.run.hosts import Cluster
from jaxnerv.run.logs import read_log
from tests.codec.fixtures import waves

ROOT = Path(__file__).parents[2]
STEPS = 60
PATIENCE = 300

# The real commands, with presets that compile in a moment. Each row that is drawn is noted, and a
# file named "hold" keeps the run from ending before a test has interrupted it.
PROGRAM = """
import dataclasses, pathlib, sys, time
from jaxnerv.cavinr import config as cavinr
from jaxnerv.cli import main
from jaxnerv.metanerv import config as metanerv
from jaxnerv.models import NeRVConfig
from jaxnerv.run import driver
from tests.cavinr.tiny import TINY

model = NeRVConfig(size=(4, 4), strides=(2,), widths=(3,), seed_width=2, stem=4, levels=2)
metanerv.PRESETS["quick"] = metanerv.MetaTrainConfig(
    model=model, steps=1, batch=4, frames=2, inner_steps=1, ramp=0, outer_rate=1e-3
)
cavinr.PRESETS["small"] = dataclasses.replace(
    cavinr.PRESETS["small"], model=TINY, batch=4, optimiser="adamw", samples=16, view=(16, 12)
)
train = driver.train

def noting(job, *rest):
    def batch_at(step, rows):
        pathlib.Path("rows").write_text(str(list(rows)))
        time.sleep(2 * (step > 10 and pathlib.Path("hold").exists()))
        return job.batch_at(step, rows)
    return train(dataclasses.replace(job, batch_at=batch_at), *rest)

driver.train = noting
sys.exit(main())
"""


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    for name in "abcde":
        np.save(folder / f"{name}.npy", waves(5, width=16, height=12) // 2 + 9 * (ord(name) - 97))
    return folder


@pytest.fixture
def launch(clips, tmp_path):
    """Starts a command in so many processes. Each has a folder of its own, as on separate hosts."""
    environment = {k: x for k, x in os.environ.items() if "_proxy" not in k.lower()}
    environment |= {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
    started = []

    def start(command, name, count, *flags, last=(), hold=False):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        for index in range(count):
            home = tmp_path / f"{name}{index}"
            home.mkdir(exist_ok=True)
            (home / "hold").touch() if hold else (home / "hold").unlink(missing_ok=True)
            cluster = ["--coordinator", address, "--processes", count, "--process-id", index]
            words = [command, clips, "--out", "run", "--steps", STEPS, "--cpu-devices", 2, "--json"]
            words += [*flags, *(cluster if count > 1 else ["--processes", 1])]
            words += last if index == count - 1 else []
            process = subprocess.Popen(
                [sys.executable, "-c", PROGRAM, *map(str, words)],
                cwd=home,
                env=environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            started.append(process)
        return started[-count:]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def ended(processes, status=0):
    outputs = [process.communicate(timeout=PATIENCE) for process in processes]
    assert [process.returncode for process in processes] == [status] * len(processes), outputs
    return outputs


def wait_for_step(folder, step, processes):
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline and all(x.poll() is None for x in processes):
        with contextlib.suppress(OSError, ValueError):
            if len(read_log(folder)) >= step:
                return
        time.sleep(0.1)
    pytest.fail(f"The run did not reach step {step}.")


def assert_same_run(first, second, weights):
    logs = [read_log(folder) for folder in (first, second)]
    assert [record["step"] for record in logs[0]] == list(range(1, STEPS + 1))
    for key in ("loss", "grad_norm"):  # Adam's weights alone would hide a wrong scale
        np.testing.assert_allclose(*([x[key] for x in log] for log in logs), rtol=1e-3)
    ours, theirs = (safetensors.numpy.load_file(x / weights) for x in (first, second))
    for name, tensor in theirs.items():
        np.testing.assert_allclose(ours[name], tensor, atol=1e-4)


@pytest.mark.parametrize(
    ("command", "weights"),
    [("meta-train", "start.safetensors"), ("cavinr-train", "model.safetensors")],
)
def test_two_processes_survive_a_kill_and_match_one(launch, tmp_path, command, weights):
    run = tmp_path / "pair0" / "run"
    lead, other = pair = launch(command, "pair", 2, "--checkpoint-seconds", 0, hold=True)
    wait_for_step(run, 5, pair)
    other.kill()
    [(_, notices)] = ended([lead], 1)
    assert "Lost touch with another process" in notices
    assert "Traceback" not in notices
    saved = max(int(x.name) for x in (run / "checkpoints").iterdir() if x.name.isdigit())
    assert 4 <= saved < STEPS

    (output, notices), (other_output, _) = ended(launch(command, "pair", 2))
    assert f"Resuming at step {saved} " in notices
    assert json.loads(output)["devices"] == "2 CPU devices in 2 processes"
    assert other_output == ""
    assert [x.name for x in (tmp_path / "pair1").iterdir()] == ["rows"]
    assert [(tmp_path / f"pair{at}" / "rows").read_text() for at in (0, 1)] == ["[0, 1]", "[2, 3]"]

    ended(launch(command, "alone", 1))
    assert_same_run(run, tmp_path / "alone0" / "run", weights)


def test_a_signal_to_either_process_stops_both_and_one_resumes(launch, tmp_path):
    pair = launch("cavinr-train", "host", 2, hold=True)
    wait_for_step(tmp_path / "host0" / "run", 3, pair)
    pair[1].terminate()
    ended(pair, 128 + signal.SIGTERM)
    done = len(read_log(tmp_path / "host0" / "run"))
    [(_, notices)] = ended(launch("cavinr-train", "host", 1))
    assert f"Resuming at step {done} " in notices


def test_processes_that_disagree_are_refused(launch, tmp_path):
    for _, notices in ended(launch("cavinr-train", "host", 2, last=["--seed", 1]), 1):
        assert "differ in their settings or clips" in notices
    assert not (tmp_path / "host0" / "run").exists()


def test_what_the_lead_refuses_stops_both(launch, tmp_path):
    (tmp_path / "host0" / "run").mkdir(parents=True)
    (tmp_path / "host0" / "run" / "thesis.tex").touch()
    for _, notices in ended(launch("cavinr-train", "host", 2), 1):
        assert "holds other files" in notices


def test_only_several_tasks_of_srun_are_a_cluster(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")  # as in a batch script, outside srun
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS", raising=False)
    assert Cluster().initialize_options() is None
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    monkeypatch.delenv("SLURM_PTY_PORT", raising=False)
    for visible, own in (("0,1,2,3", None), ("5", [0])):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        expected = {"cluster_detection_method": "slurm", "local_device_ids": own}
        assert Cluster().initialize_options() == expected
    assert Cluster(processes=1).initialize_options() is None
    monkeypatch.setenv("SLURM_PTY_PORT", "9")
    monkeypatch.setattr("os.ctermid", lambda: __file__)  # any file that opens
    assert Cluster().initialize_options() is None
    monkeypatch.setattr("os.ctermid", lambda: "")  # an srun inside that shell
    assert Cluster().initialize_options() == expected


@pytest.mark.parametrize(
    ("address", "is_narrowed"),
    [("127.0.0.1:9", True), ("localhost:9", True), ("[::1]:9", True), ("node1:9", False)],
)
def test_the_coordinator_listens_only_on_a_given_address(address, is_narrowed):
    options = Cluster(coordinator=address, processes=2, process_id=0).initialize_options()
    assert options["coordinator_bind_address"] == (address if is_narrowed else None)
    assert options["cluster_detection_method"] == "deactivate"


@pytest.mark.parametrize(
    ("coordinator", "processes", "process_id"),
    [
        ("127.0.0.1:9", None, None),
        (None, 2, None),
        (None, 2, 0),
        ("127.0.0.1", 2, 0),
        ("127.0.0.1:70000", 2, 0),
        ("127.0.0.1:9", 2, 2),
        ("127.0.0.1:9", 0, 0),
    ],
)
def test_bad_cluster_flags_are_refused(coordinator, processes, process_id):
    with pytest.raises(InputError, match="--"):
        Cluster(
            coordinator=coordinator, processes=processes, process_id=process_id
        ).initialize_options()
