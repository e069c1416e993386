"""The public pure functions under jit, vmap and grad, against plain calls and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from jaxnerv import embeddings, learn, losses, metrics, models
from tests.cavinr.tiny import TINY, clip_of, weights_of

RNG = np.random.default_rng(0)
FRAMES = RNG.random((2, 12, 12, 3), np.float32)
ROWS = RNG.normal(size=(5, 4)).astype(np.float32)
NERV = models.NeRVConfig(size=(12, 12), strides=(2,), widths=(3,), seed_width=2, stem=3, levels=2)
CLIP = learn.make_clip(NERV, FRAMES)
TASK = np.float32([1, 0.5, -1, 2])


def toy_loss(params, task):
    return jnp.mean((jnp.tanh(params) * task - 0.3) ** 2)


def stepped(params, optimiser):
    state = learn.init_state(params, optimiser)
    return learn.train_step(toy_loss, optimiser, state, TASK)[0].params


def fitted(params):
    optimiser = optax.sgd(0.5)
    order = learn.frame_order(jax.random.key(0), frames=5, epochs=1)
    return learn.fit(toy_loss, optimiser, learn.init_state(params, optimiser), ROWS, order)[
        0
    ].params


def meta_stepped(params):
    optimiser = learn.meta_optimiser(weights=0.1, rates=0.1)
    state = learn.init_state(learn.init_start(params), optimiser)
    return learn.train_step(lambda *x: learn.meta_loss(toy_loss, *x), optimiser, state, ROWS)[0][0]


def drawing(name):
    def case():
        params = {"cavinr": 30_000, "dnerv": 3000, "hinerv": 1000}.get(name, 1500)
        options = {"encoder_width": 4, "strides": (4,)} if name in ("hnerv", "dnerv") else {}
        options |= {"strides": (2, 2), "depths": (1, 1)} if name == "hinerv" else {}
        config = models.MODELS[name].solve(size=(12, 12), params=params, frames=2, **options)
        inputs = config.inputs(FRAMES)
        return lambda x: config.build().apply({"params": x}, inputs), weights_of(config)

    return case


NEAR = 0.7 * FRAMES + 0.2 * RNG.random(FRAMES.shape, np.float32)
CASES = {
    "psnr": lambda: (lambda x: metrics.psnr(x, FRAMES), NEAR),
    "ssim": lambda: (lambda x: metrics.ssim(x, FRAMES), NEAR),
    "ms_ssim": lambda: (lambda x: metrics.ms_ssim(x, FRAMES), NEAR),
    "uniformity": lambda: (embeddings.uniformity, ROWS),
    "neighbour_distance": lambda: (embeddings.neighbour_distance, ROWS),
    "linear_cka": lambda: (lambda x: embeddings.linear_cka(x, ROWS**2), ROWS),
    "Loss": lambda: (lambda x: losses.Loss(l1=1, l2=1, ssim=1, log_l2=1)(x, FRAMES), NEAR),
    "clip_loss": lambda: (lambda x: learn.clip_loss(NERV, chunk=1)(x, CLIP), weights_of(NERV)),
    "make_clip": lambda: (lambda x: learn.make_clip(NERV, x).frames, NEAR),
    "train_step": lambda: (lambda x: stepped(x, optax.sgd(0.5)), ROWS[0]),
    "nerv_optimiser": lambda: (lambda x: stepped(x, learn.nerv_optimiser(steps=5)), ROWS[0]),
    "fit": lambda: (fitted, ROWS[0]),
    "adapt": lambda: (lambda x: learn.adapt(toy_loss, x, TASK)[0], learn.init_start(ROWS[0])),
    "meta_loss": lambda: (lambda x: learn.meta_loss(toy_loss, learn.init_start(x), ROWS), ROWS[0]),
    "meta_optimiser": lambda: (lambda x: meta_stepped(x).params, ROWS[0]),
    "balanced_rates": lambda: (lambda x: learn.balanced_rates(toy_loss, x, TASK, share=0.1), TASK),
    "CAVINRConfig": lambda: (
        lambda x: TINY.build().apply({"params": x}, clip_of(TINY)),
        weights_of(TINY),
    ),
    **{name: drawing(name) for name in models.MODELS},
}


@pytest.mark.parametrize("name", CASES)
def test_jit_vmap_and_grad_agree_with_differences(name):
    function, point = CASES[name]()
    point, unravel = ravel_pytree(point)

    def scalar(flat):
        values = jnp.ravel(function(unravel(flat)))
        return values @ np.cos(np.arange(values.size), dtype=np.float32)

    together = jax.jit(jax.vmap(jax.value_and_grad(scalar)))
    values, gradients = together(jnp.stack([point, 0.9 * point]))
    single = jax.jit(scalar)
    np.testing.assert_allclose(values, [single(point), single(0.9 * point)], rtol=1e-3, atol=1e-4)
    slope = np.linalg.norm(gradients[0])
    step = 2e-3 * gradients[0] / slope
    assert (single(point + step) - single(point - step)) / 4e-3 == pytest.approx(slope, rel=0.03)


def test_rendering_works_under_jit_and_vmap():
    weights = [weights_of(NERV, seed) for seed in range(2)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *weights)
    pictures = jax.jit(jax.vmap(lambda x: learn.render(NERV, x, CLIP.inputs)))(stacked)
    for picture, own in zip(pictures, weights, strict=True):
        drawn = NERV.build().apply({"params": own}, CLIP.inputs)
        np.testing.assert_allclose(picture, 255 * drawn, atol=0.51)
