import dataclasses

import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from jaxnerv import learn
from jaxnerv.data.clips import ClipSet
from jaxnerv.metanerv.config import PRESETS, MetaTrainConfig
from jaxnerv.metanerv.training import meta_job
from jaxnerv.models import NeRVConfig
from jaxnerv.run import driver
from jaxnerv.run.folders import RunFolder

MODEL = NeRVConfig(size=(4, 4), strides=(2,), widths=(3,), seed_width=2, stem=4, levels=2)
TINY = MetaTrainConfig(model=MODEL, steps=16, frames=8, frame_stride=1, inner_steps=2, ramp=0)


@pytest.fixture
def make_job(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).integers(0, 256, (9, 8, 8, 3), np.uint8))

    def make(**changes):
        settings = dataclasses.replace(TINY, **changes)
        return meta_job(settings, ClipSet([tmp_path / "a.npy"], settings.clip_shape))

    return make


def test_eight_devices_match_one(make_job):
    job = make_job(batch=8)
    start, clips = jax.jit(job.init)(), job.batch_at(0, range(8))
    sgd = optax.sgd(1.0)  # Adam would hide a wrong scale

    def gradient(count):
        step = driver.parallel_step(job.loss_fn, sgd, jax.devices()[:count])
        shards = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[1:]), clips)
        state, _ = step(learn.init_state(start, sgd), shards)
        return ravel_pytree(start)[0] - ravel_pytree(jax.device_get(state.params))[0]

    one = gradient(1)
    assert np.abs(one).max() > 1e-2
    np.testing.assert_allclose(gradient(8), one, atol=2e-6)


def test_temporal_guidance_compiles_once_per_bucket(make_job, tmp_path):
    job, traced = make_job(ramp=0.5, buckets=3), []
    shown = [int(job.batch_at(step, range(1)).weights.sum()) for step in range(10)]
    assert shown == [1, 2, 3, 4, 5, 6, 7, 8, 8, 8]

    def counting(start, clips):
        traced.append(clips.frames.shape[1])
        return job.loss_fn(start, clips)

    options = driver.Options(devices=jax.devices()[:1])
    driver.train(dataclasses.replace(job, loss_fn=counting), RunFolder(tmp_path, "run"), options)
    assert traced == [2, 4, 8]


def test_without_temporal_guidance_every_frame_is_shown_at_once(make_job):
    assert make_job(batch=2).batch_at(0, range(2)).weights.tolist() == [[1] * 8] * 2


def test_the_paper_preset_is_the_papers_size():
    paper = PRESETS["paper"]
    assert (paper.frames, paper.model.size, paper.inner_steps) == (60, (320, 240), 3)
    assert round(paper.model.count_params() / 1e6, 2) == 12.49
