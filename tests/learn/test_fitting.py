from functools import partial

import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from jaxnerv import learn, losses, metrics
from jaxnerv.learn.curriculum import first_frames, visible_frames
from jaxnerv.learn.fitting import warmup_cosine
from jaxnerv.models import NeRVConfig

CONFIG = NeRVConfig(size=(12, 8), strides=(2,), widths=(8,), seed_width=4, stem=16, levels=8)
FRAMES = np.random.default_rng(0).integers(0, 255, (5, 2, 3, 3), np.uint8).repeat(4, 1).repeat(4, 2)
CLIP = learn.make_clip(CONFIG, FRAMES)


@pytest.fixture(scope="module")
def params():
    return jax.jit(CONFIG.init)(jax.random.key(0))


def flat_gradient(params, clip, **options):
    loss_fn = learn.clip_loss(CONFIG, **options)
    return ravel_pytree(jax.jit(jax.value_and_grad(loss_fn))(params, clip))[0]


def test_fitting_learns_each_frame(params):
    optimiser = learn.nerv_optimiser(steps=1000, rate=1e-2)
    order = learn.frame_order(jax.random.key(0), frames=5, epochs=200)
    fit = jax.jit(partial(learn.fit, learn.clip_loss(CONFIG, loss=losses.MSE), optimiser))
    state, reports = fit(learn.init_state(params, optimiser), CLIP, order)
    assert reports.loss.shape == (1000,)
    pictures = jax.jit(partial(learn.render, CONFIG, chunk=2))(state.params, CLIP.inputs)
    assert pictures.dtype == np.uint8
    assert metrics.psnr(pictures, FRAMES).min() > 25


def test_chunks_that_do_not_divide_the_clip_change_nothing(params):
    whole = flat_gradient(params, CLIP)
    np.testing.assert_allclose(flat_gradient(params, CLIP, chunk=2), whole, atol=1e-6)


def test_hidden_frames_count_for_nothing(params):
    masked = first_frames(CLIP, 2, buckets=2)
    assert len(masked.frames) == 3
    cut = jax.tree.map(lambda x: x[:2], CLIP)
    np.testing.assert_allclose(flat_gradient(params, masked), flat_gradient(params, cut), atol=1e-6)


def test_the_papers_ramp_adds_a_frame_a_step_and_can_stretch():
    assert [visible_frames(j, frames=4, ramp=4) for j in range(6)] == [1, 2, 3, 4, 4, 4]
    assert [visible_frames(j, frames=3, ramp=6) for j in range(7)] == [1, 1, 2, 2, 3, 3, 3]


def test_every_epoch_shows_every_frame():
    order = learn.frame_order(jax.random.key(0), frames=5, epochs=3, batch=2)
    assert order.shape == (8, 2)
    assert np.sort(order.ravel()[:15].reshape(3, 5)).tolist() == [[0, 1, 2, 3, 4]] * 3


def test_the_schedule_rises_from_a_tenth_and_falls_to_nothing():
    schedule = warmup_cosine(1.0, steps=100)
    np.testing.assert_allclose([schedule(x) for x in (0, 20, 60, 100)], [0.1, 1, 0.5, 0], atol=1e-6)


def test_a_step_that_is_not_finite_leaves_the_state_alone():
    optimiser = optax.adam(0.1)
    state = learn.init_state(np.float32(1), optimiser)
    after, report = learn.train_step(lambda x, scale: x * scale, optimiser, state, np.nan)
    assert report.skipped
    assert jax.tree.leaves(after) == jax.tree.leaves(state)


def test_a_clip_of_another_size_is_refused():
    with pytest.raises(ValueError, match="needs frames"):
        learn.make_clip(CONFIG, FRAMES[:, :4])
