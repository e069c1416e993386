"""The main job as a user runs it, on a model small enough to learn in seconds."""

import dataclasses
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

from PIL import Image

from experiments.metanerv.studies import step_bytes
from jaxnerv.metanerv.config import MetaTrainConfig
from jaxnerv.models import NeRVConfig
from jaxnerv.run.logs import read_log

ROOT = Path(__file__).parents[2]
SMALL = "--size 10x8 --params 4k --frames 2 --steps 250 --temporal-guidance off --json"


def test_is_stopped_resumes_on_other_devices_and_beats_a_random_start(tmp_path):
    command = [sys.executable, "-m", "experiments.metanerv", "--out", str(tmp_path), *SMALL.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    log = tmp_path / "log.jsonl"
    with subprocess.Popen([*command, "--cpu-devices", "8"], **pipes) as first:
        while first.poll() is None and not (log.exists() and log.stat().st_size):
            time.sleep(0.01)
        first.terminate()
        output, notices = first.communicate()
    assert (first.returncode, output) == (128 + signal.SIGTERM, ""), notices
    assert "Running on 8 CPU devices" in notices
    assert "The same command resumes" in notices

    second = subprocess.run([*command, "--cpu-devices", "1"], **pipes, check=False)
    assert second.returncode == 0, second.stderr
    assert "Resuming at step" in second.stderr
    results = json.loads(second.stdout)
    assert results["meta_psnr"] == json.loads((tmp_path / "results.json").read_text())["meta_psnr"]
    assert results["settings"]["batch"] == 8
    assert [record["step"] for record in read_log(tmp_path)] == list(range(1, 251))
    assert len(results["meta_psnr"]) == len(results["random_psnr"]) == 4
    assert results["meta_psnr"][3] > results["random_psnr"][3] + 3
    for name in ("steps.png", "psnr.png"):
        with Image.open(tmp_path / name) as picture:
            assert picture.width > 300


def test_chunks_and_remat_keep_memory_from_growing_with_the_clip():
    model = NeRVConfig(size=(64, 64), strides=(8,), widths=(16,), seed_width=2, stem=2, levels=2)
    whole = MetaTrainConfig(model=model, steps=1, frames=32)
    assert step_bytes(dataclasses.replace(whole, remat=True, chunk=1)) < step_bytes(whole) / 20
