"""The papers' baselines that live in the experiments, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from experiments.cnerv.baselines import FFNConfig, MLFConfig, divergence
from experiments.dnerv.flow import FlowDNeRVConfig
from jaxnerv.models import PRESETS
from tests.cavinr.tiny import weights_of
from tests.restoration.test_parts import sliding


def test_the_divergence_is_the_integrals():
    narrow = stats.norm(0.7, 0.5)
    expected = narrow.expect(lambda x: narrow.logpdf(x) - stats.norm.logpdf(x))
    assert divergence(np.float32([0.7]), np.log([0.25])) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", [FFNConfig, MLFConfig])
def test_a_field_draws_each_pixel_from_its_block_and_its_place(kind):
    shape = {"strides": (2,), "widths": (2,), "seed_width": 2, "embedding_width": 3}
    config = kind(size=(8, 4), blocks=(2, 2), hidden=(5, 4), frequency=1.0, **shape)
    w, codes = weights_of(config), np.random.default_rng(1).random((1, 2, 2, 3), "f4")
    drawn = jax.jit(lambda: config.build().apply({"params": w}, codes, method="decode"))()

    def dense(name, x):
        return x @ w[name]["kernel"] + w[name].get("bias", 0)

    for y, x in np.ndindex(4, 8):
        code, turn = (
            codes[0, y // 2, x // 4],
            2 * np.pi * np.array([y % 2 - 0.5, x % 4 - 1.5]) / (2, 4),
        )
        if kind is FFNConfig:
            phases = turn @ np.random.RandomState(0).normal(size=(2, 32))
            first = dense("waves", np.r_[np.cos(phases), np.sin(phases)]) + dense("code", code)
            last = dense("layer_0", first.clip(0)).clip(0)
        else:
            gains = (1 + dense("modulator_0", code)).clip(0)
            last = np.sin(dense("layer_1", gains * np.sin(dense("layer_0", turn))))
            last *= (1 + dense("modulator_1", np.r_[gains, code])).clip(0)
        np.testing.assert_allclose(drawn[0, y, x], dense("head", last) + 0.5, atol=1e-4)


def test_the_flow_variant_is_given_the_motion_to_both_neighbours():
    config = FlowDNeRVConfig(**vars(PRESETS["dnerv-0.35m"]) | {"size": (96, 64)})
    flow = 8 * config.inputs(sliding([(0, 0), (1, 2), (1, 5)]))["flow"][:, 16:-16, 24:-24]
    expected = np.reshape([(0, 0, -1, -2), (1, 2, 0, -3), (0, 3, 0, 0)], (3, 1, 1, 4))
    assert np.abs(flow - expected).max() < 0.4
