"""`task-train`, on a network of a few channels."""

import dataclasses
import json

import jax
import numpy as np
import pytest

import jaxnerv
from jaxnerv.cli import main
from jaxnerv.cli.task_train import Flags, resolve
from jaxnerv.data.datasets import sample_clip
from jaxnerv.restoration import objective
from jaxnerv.restoration.examples import crops, example_of
from jaxnerv.restoration.pool import lessons_from
from jaxnerv.restoration.starts import TaskStart, load_task_start, save_task_start
from jaxnerv.restoration.table import TASKS


@pytest.mark.parametrize("name", TASKS)
def test_lessons_make_batches(name):
    task = TASKS[name]
    lessons = lessons_from(task, [sample_clip("dog_00")], count=3, seed=0)
    batch = crops(np.random.default_rng(0), [example_of(task, x) for x in lessons], 3, task.crop)
    start = jax.eval_shape(lambda: objective.first_start(jax.random.key(0), task.shape))
    loss = jax.eval_shape(lambda x: objective.outer_loss(task.shape, x, batch, batch), start)
    assert loss.shape == () and batch.counts.any((1, 2, 3)).all() and (batch.floor > 0).all()


def test_a_crop_keeps_the_border_out_of_the_lessons(tmp_path):
    frames = np.full((8, 64, 96, 3), 255, np.uint8)
    frames[:, 16:48, 24:72] = 0
    np.save(path := tmp_path / "framed.npy", frames)
    crop = resolve(Flags(task="upscale", crop="48x32")).crop
    for given, brightest in ((None, 255), (crop, 0)):
        (lesson,) = lessons_from(TASKS["upscale"], [path], count=1, seed=0, crop=given)
        assert lesson.truth.max() == brightest


def test_a_start_is_learned_and_then_used(tmp_path, capsys):
    shape = dataclasses.replace(TASKS["upscale"].shape, widths=(4, 4, 4))
    first = jax.device_get(objective.first_start(jax.random.key(0), shape))
    save_task_start(tmp_path / "first", TaskStart(task="upscale", shape=shape, start=first))
    flags = "--task upscale --steps 12 --batch 1 --examples 2 --rate 0.01 --cpu-devices 1 --json"
    paths = ["--start", str(tmp_path / "first"), "--out", str(tmp_path / "run")]
    assert main(["task-train", *flags.split(), *paths]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["psnr"] > result["psnr_before"]
    learned = load_task_start("upscale", tmp_path / "run")
    assert learned.checksum == result["checksum"]
    assert np.abs(learned.start.log_rates - first.log_rates).min() > 0  # the inner steps count

    small = jaxnerv.read_video(sample_clip(), frames=slice(3), size=(128, 96))
    plain, suited = (
        jaxnerv.upscale(small, start=tmp_path / "run", inner_steps=x).frames for x in (False, True)
    )
    assert 0 < np.abs(plain - np.int32(suited)).mean() < 1


@pytest.mark.parametrize("flag", ["--steps=0", "--examples=0", "--rate=nan", "--start=missing"])
def test_bad_settings_are_refused(flag, tmp_path, capsys):
    assert main(["task-train", "--task=denoise", flag, "--out", str(tmp_path / "run")]) == 1
    assert flag.strip("-").split("=")[0] in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
