"""Steps whose batches come from the host."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

from jaxnerv import learn
from jaxnerv.fit import streaming
from jaxnerv.fit.budget import Budget
from jaxnerv.fit.streaming import Streaming
from jaxnerv.fit.training import fit_frames
from jaxnerv.losses import MSE
from tests.codec.fixtures import LinearConfig, waves
from tests.methods.test_hinerv import CONFIG as HINERV

LINEAR, FRAMES = LinearConfig(size=(13, 11)), waves(8)
RECIPE = learn.RECIPES["hnerv"]


def fitted(config=LINEAR, recipe=RECIPE, *, batch=None, devices=1, steps=6, frames=FRAMES):
    feed = batch and Streaming(batch, tuple(jax.devices()[-devices:]))
    options = {"budget": Budget(steps=steps), "recipe": recipe, "streaming": feed}
    return fit_frames(jax.random.key(0), config, frames, **options).params


def assert_close(first, second, atol=1e-5):
    for x, y in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(x, y, atol=atol)


@pytest.mark.parametrize("devices", [1, 4])
def test_a_batch_of_the_whole_clip_is_plain_adam_on_its_mean_loss(devices):
    params, clip = LINEAR.init(jax.random.key(0)), learn.make_clip(LINEAR, FRAMES)
    gradient, adam = jax.jit(jax.grad(learn.clip_loss(LINEAR, loss=MSE))), optax.scale_by_adam()
    moments = adam.init(params)
    for rate in RECIPE.rate_at(np.arange(6) / 6):
        updates, moments = adam.update(gradient(params, clip), moments)
        params = optax.apply_updates(params, optax.tree.scale(-rate, updates))
    assert_close(fitted(batch=8, devices=devices), params)


def test_patches_train_alike_on_the_device_from_the_host_and_over_devices():
    recipe = dataclasses.replace(learn.RECIPES["hinerv"], loss=MSE)
    on_device = fitted(HINERV, recipe)
    assert_close(fitted(HINERV, recipe, batch=1, devices=2), on_device, 1e-4)


def test_a_recipe_for_patches_gives_other_models_whole_frames():
    recipe = dataclasses.replace(learn.RECIPES["hinerv"], loss=MSE)
    assert_close(fitted(recipe=recipe, batch=1), fitted(recipe=recipe))


def test_a_device_is_never_given_more_than_a_batch(monkeypatch):
    frames, make, largest = waves(200), streaming.batch_step, []

    def watched(*options):
        def step(*arguments):
            largest.append(max(x.nbytes for x in jax.live_arrays() if x.ndim == 4 or x.ndim == 0))
            return make(*options)(*arguments)

        return step

    before = list(jax.live_arrays())
    live = jax.live_arrays
    monkeypatch.setattr(jax, "live_arrays", lambda: [x for x in live() if id(x) not in known])
    known = set(map(id, before))
    monkeypatch.setattr(streaming, "batch_step", watched)
    fitted(batch=2, frames=frames)
    assert len(largest) == 7
    assert max(largest) <= 4 * frames[:2].nbytes
