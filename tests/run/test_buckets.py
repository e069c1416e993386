"""Runs whose folder is in a bucket, on a stand-in for one."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.cavinr import __main__ as experiment
from jaxnerv.cavinr.config import PRESETS
from jaxnerv.cli import main
from jaxnerv.cli.shell import execute
from jaxnerv.data.splits import Split
from jaxnerv.errors import InputError
from jaxnerv.run import driver
from jaxnerv.run.folders import claim
from tests.cavinr.tiny import TINY
from tests.codec.fixtures import waves
from tests.run.bucket import stand_in
from tests.run.test_driver import JOB

OUT = Path("gs://bucket/run")


@pytest.fixture(autouse=True)
def bucket(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return stand_in(monkeypatch)


def run(out, config=None):
    def finish(folder, params, _):
        (folder / "weights").write_bytes(params["w"].tobytes())
        return {"w": params["w"].tolist()}

    options = driver.Options(devices=jax.devices()[:1], checkpoint_seconds=0)
    job = dataclasses.replace(JOB, steps=3)
    return driver.run(job, out, config or {"seed": 0}, finish, options, Split([], []))


def checkpoints(bucket):
    return {x.split("/")[3] for x in bucket.objects if "/checkpoints/" in x}


def test_a_run_in_a_bucket_equals_a_local_one_and_leaves_nothing_here(bucket, tmp_path):
    result = run(Path("s3://bucket/run/"))
    assert not list(tmp_path.iterdir())
    assert result == run(Path("local"))
    for name in ("config.json", "split.json", "weights"):
        assert bucket.objects[f"bucket/run/{name}"] == Path("local", name).read_bytes()
    assert checkpoints(bucket) == {"2", "3"}


@pytest.mark.parametrize("share", [0.02, 0.3, 0.7, 1])
def test_a_run_that_loses_its_bucket_resumes_to_the_same_end(bucket, share):
    unbroken = run(OUT)
    bucket.objects, bucket.changes, bucket.lost_after = {}, 0, int(share * bucket.changes)
    # Orbax's number of files varies from run to run, so the last upload is known by its name.
    bucket.lost_at = "weights"
    with pytest.raises(InputError, match="Cannot write gs://bucket/run: The connection was lost"):
        run(OUT)
    bucket.lost_after = bucket.lost_at = None
    assert run(OUT) == unbroken
    log = bucket.objects["bucket/run/log.jsonl"].splitlines()
    assert [json.loads(line)["step"] for line in log] == [1, 2, 3]
    assert checkpoints(bucket) == {"2", "3"}


def test_refusals_name_the_url_and_change_nothing(bucket):
    run(OUT)
    before = dict(bucket.objects)
    for out, cause in [
        ("gs://bucket/run", "gs://bucket/run holds a run with other settings"),
        ("gs://bucket", "gs://bucket holds other files"),
        ("gs://bucket/run/weights", "gs://bucket/run/weights is a file"),
        ("gs://", "names no bucket"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(Path(out), {"seed": 1})
    assert bucket.objects == before
    bucket.objects |= {x: b"" for x in before if "/checkpoints/3/" in x}
    with pytest.raises(InputError, match="Delete gs://bucket/run/checkpoints/3 "):
        run(OUT)


def test_the_newer_of_two_processes_keeps_the_run():
    with claim(OUT, {}) as older, claim(OUT, {}) as newer:
        newer.send()
        with pytest.raises(InputError, match="Another process is using gs://bucket/run"):
            older.send()


def test_a_missing_client_is_named(bucket, monkeypatch):
    monkeypatch.setattr(bucket, "exists", lambda _: __import__("gcsfs"))
    with pytest.raises(InputError, match="pip install gcsfs"):
        run(OUT)


def test_a_trainers_command_writes_there(bucket, monkeypatch, capsys):
    small = dataclasses.replace(PRESETS["small"], model=TINY, batch=1, optimiser="adamw")
    monkeypatch.setitem(PRESETS, "small", dataclasses.replace(small, samples=16, view=(16, 12)))
    Path("clips").mkdir()
    for level in (1, 2):
        np.save(f"clips/{'ab'[level - 1]}.npy", waves(5, width=16, height=12) // level)
    words = ["clips", "--out", "gs://bucket/run", "--steps", "2", "--tensorboard", "--json"]
    assert execute(experiment.Flags, experiment.run, experiment.summary, words, prog="") == 0
    assert json.loads(capsys.readouterr().out)["out"] == "gs://bucket/run"
    assert "hardware" in json.loads(bucket.objects["bucket/run/results.json"])
    assert {"model.safetensors", "tensorboard"} < {x.split("/")[2] for x in bucket.objects}
    assert [x.name for x in Path().iterdir()] == ["clips"]


@pytest.mark.parametrize(
    "line",
    [
        "meta-train --out ftp://host/run",
        "meta-train gs://bucket/clips",
        "cavinr-train --unseen s3://bucket/clips",
        "task-train --task denoise --start gs://bucket/run",
        "adapt in.npy --out gs://bucket/report",
        "adapt in.npy gs://bucket/in.mp4",
        "encode in.npy -o gs://bucket/out.nerv",
        "denoise in.npy -o gs://bucket/frames/",
    ],
)
def test_a_url_is_refused_anywhere_else(bucket, tmp_path, capsys, line):
    assert main(line.split()) == 1
    assert "begins a URL" in capsys.readouterr().err
    assert not bucket.objects and not list(tmp_path.iterdir())
