from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from jaxnerv import learn
from jaxnerv.models import NeRVConfig

RNG = np.random.default_rng(0)
TASKS = (RNG.normal(size=(3, 5, 2)).astype("f"), RNG.normal(size=(3, 5)).astype("f"))


def regression(params, task):
    return jnp.mean((jnp.tanh(task[0] @ params["in"]) @ params["out"] - task[1]) ** 2)


def uneven_start(params, rate, steps=3):
    """Every rate differs, so that no mix-up between them can hide."""
    rng = np.random.default_rng(1)
    start = learn.init_start(params, steps=steps, rate=rate)
    return jax.tree.map(lambda x: x + rng.normal(0, 0.2, x.shape).astype(x.dtype), start)


START = uneven_start({"in": np.ones((2, 4), "f"), "out": np.ones(4, "f") / 4}, 0.2)


def unrolled(start, *, first_order):
    losses = []
    for task in zip(*TASKS, strict=True):
        params = start.params
        for step in range(3):
            grads = jax.grad(regression)(params, task)
            grads = jax.lax.stop_gradient(grads) if first_order else grads
            params = {
                name: x
                - jnp.exp(start.log_rates[name] + start.log_factors[name][step]) * grads[name]
                for name, x in params.items()
            }
            losses.append(regression(params, task))
    return sum(losses) / len(losses)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"remat": True},
        {"unroll": True},
        {"first_order": True},
        {"first_order": True, "remat": True},
    ],
    ids=str,
)
def test_meta_gradients_match_an_unrolled_loop(options):
    ours = jax.jit(jax.value_and_grad(partial(learn.meta_loss, regression, **options)))(
        START, TASKS
    )
    loop = partial(unrolled, first_order=options.get("first_order", False))
    truth = jax.jit(jax.value_and_grad(loop))(START)
    np.testing.assert_allclose(ravel_pytree(ours)[0], ravel_pytree(truth)[0], atol=2e-6)


def test_nervs_meta_gradients_match_finite_differences():
    config = NeRVConfig(
        size=(12, 12), strides=(2, 2), widths=(3, 2), seed_width=2, stem=4, levels=3, all_heads=True
    )
    rng = np.random.default_rng(2)
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64():  # moved in JAX 0.8
        params = jax.tree.map(lambda x: rng.normal(0, 0.3, x.shape), config.weight_shapes())
        start = uneven_start(params, 0.3)
        clips = [learn.make_clip(config, rng.random((3, 12, 12, 3))) for _ in range(2)]
        clips = jax.tree.map(lambda *rows: np.stack(rows), *clips)
        objective = partial(learn.meta_loss, learn.clip_loss(config, chunk=2), remat=True)
        evaluate = jax.jit(jax.value_and_grad(objective))
        _, grads = evaluate(start, clips)
        for part in start._fields:
            origin = getattr(start, part)
            direction = jax.tree.map(lambda x: rng.normal(size=x.shape), origin)
            ahead, behind = (
                evaluate(
                    start._replace(**{part: optax.tree.add_scale(origin, h, direction)}), clips
                )[0]
                for h in (1e-7, -1e-7)
            )
            slope = optax.tree.vdot(getattr(grads, part), direction)
            assert abs(slope) > 1e-4
            assert float((ahead - behind) / 2e-7) == pytest.approx(float(slope), rel=1e-4), part


def test_adapt_on_a_quadratic_follows_the_closed_form():
    start = learn.init_start(jnp.ones(2), steps=3, rate=0.25)
    params, losses = learn.adapt(lambda x, goal: jnp.sum((x - goal) ** 2), start, 3.0)
    np.testing.assert_allclose(params, [2.75, 2.75], rtol=1e-6)
    np.testing.assert_allclose(losses, [8, 2, 0.5, 0.125], rtol=1e-5)


@pytest.mark.parametrize("remat", [False, True])
def test_the_gradient_reaches_the_task_and_what_the_loss_closes_over(remat):
    start = learn.init_start(jnp.ones(()), steps=2, rate=0.1)

    def scanned(gain, goal):
        return learn.meta_loss(lambda x, y: (gain * x - y) ** 2, start, goal[None], remat=remat)

    def by_hand(gain, goal):
        shrinking = (1 - 0.2 * gain**2) ** 2
        return (gain - goal) ** 2 * (shrinking + shrinking**2) / 2

    found, expected = (jax.jit(jax.grad(x, (0, 1)))(1.5, 4.0) for x in (scanned, by_hand))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_balanced_rates_remove_the_asked_share_of_the_loss():
    task = jax.tree.map(lambda x: x[0], TASKS)
    rates = learn.balanced_rates(regression, START.params, task, share=0.01)
    _, losses = learn.adapt(regression, learn.init_start(START.params, steps=1, rate=rates), task)
    assert 1 - losses[1] / losses[0] == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("scale", [0, 1e-7])
def test_balanced_rates_are_stable_behind_a_last_layer_of_zeros(scale):
    x = np.linspace(-1, 1, 32)[:, None]
    params = {"first": jnp.linspace(-9, 9, 16)[None], "last": jnp.full((16, 1), scale, float)}

    def loss(params, _):
        return jnp.mean((jnp.sin(x @ params["first"]) @ params["last"] - np.sin(3 * x)) ** 2)

    rates = learn.balanced_rates(loss, params, None, share=0.2)
    assert 0 < rates["first"] <= 1.01 * rates["last"]
    assert all(np.diff(learn.adapt(loss, learn.init_start(params, rate=rates), None)[1]) < 0)


def test_balanced_rates_never_throw_a_tensor_far():
    params = {"steep": jnp.ones(4), "flat": jnp.ones(4)}

    def loss(params, _):
        return params["steep"].sum() + 0.01 * params["flat"].sum()

    rates = learn.balanced_rates(loss, params, None, share=0.5)
    assert 0.01 * rates["flat"] == pytest.approx(0.3, rel=1e-3)
