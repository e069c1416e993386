import numpy as np
import pytest

from experiments.speed import jax_steps
from experiments.speed.race import race
from jaxnerv import learn, losses
from jaxnerv.models import HNeRVConfig

PACE = {"rounds": 2, "calls_per_turn": 3, "scratch_bytes": lambda _: 0}


def test_a_race_times_each_call_of_contenders_that_agree():
    timings = race({"ours": lambda: (1.0, 2.0), "twin": lambda: iter([1.0001, 2.0])}, **PACE)
    assert [len(timing.seconds) for timing in timings.values()] == [6, 6]


@pytest.mark.parametrize("answers", [((1.0, 2.0), (1.0, 2.1)), np.uint8([[0, 9], [2, 9]])])
def test_a_race_refuses_a_twin_that_computes_something_else(answers):
    with pytest.raises(RuntimeError, match="twin"):
        race({"ours": lambda: answers[0], "twin": lambda: answers[1]}, **PACE)


def test_hnervs_twin_takes_our_step():
    pytest.importorskip("torch")
    from experiments.speed.cases import random_weights
    from experiments.speed.torch_twin import make_step

    config = HNeRVConfig(
        size=(8, 6), strides=(2,), sides=(3,), widths=(4,), seed_width=4, embedding_width=4
    )
    frames = np.random.default_rng(0).integers(0, 256, (1, 6, 8, 3), np.uint8)
    params, clip = random_weights(config), learn.make_clip(config, frames)
    ours = jax_steps.adam_step(learn.clip_loss(config, loss=losses.MSE), params, clip, rate=0.01)
    twin = make_step(config, params, frames, rate=0.01, blur="depthwise", compiled=False)
    for _ in range(2):
        np.testing.assert_allclose(ours(), list(twin()), rtol=1e-3)
