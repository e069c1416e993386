"""FFNeRV against its NumPy version in reference_networks."""

import jax
import numpy as np
import pytest

from jaxnerv.models import FFNeRVConfig
from tests.models.paired import assert_matches, noise_clip, quickly, random_weights, run, twin


def configured(strides):
    widths = (6, 5, 4, 4)[: len(strides)]
    return FFNeRVConfig(
        size=(17, 11), strides=strides, widths=widths, seed_width=6, grid_lengths=(1, 3, 8)
    )


@pytest.mark.parametrize("strides", [(3,), (3, 2), (2, 1, 3, 2)], ids=str)
def test_the_three_heads_and_their_weights(strides):
    config = configured(strides)
    params = random_weights(config)
    net = twin(config, params)
    drawn = [net.independent(i, 6) for i in range(6)]
    assert np.std([motion[..., :8] for _, _, motion in drawn]) > 0.5, "flows must cross pixels"

    _, heads = run(config, params, noise_clip(config, 6))
    assert [(head.weight, head.scale) for head in heads] == [(0.1, 1), (0.1, 1), (1, 1)]
    assert_matches(heads[0].frames, [colours[:11, :17] for colours, _, _ in drawn])
    assert_matches(heads[1].frames, [net.aggregate(i, 6)[:11, :17] for i in range(6)])
    assert_matches(heads[2].frames, net.frames(6, {}))


def test_a_lone_frame_is_its_own_neighbour():
    config = configured((3,))
    np.testing.assert_array_equal(config.inputs(noise_clip(config, 1)), np.zeros((1, 5)))


def test_the_gradient_reaches_the_flow_but_not_the_neighbours():
    config = configured((3, 2))
    params, times = random_weights(config), config.inputs(noise_clip(config, 8))[3:4]

    def warped(params):
        return config.build().apply({"params": params}, times, method="heads")[1].frames.sum()

    gradient = quickly(jax.grad(warped))(params)["frames"]
    # The longest grid has an entry for each frame, and only the neighbours pass the colour head.
    per_frame = np.abs(gradient["grid_2"]).max((1, 2, 3))
    assert np.flatnonzero(per_frame > 1e-5 * per_frame.max()).tolist() == [3]
    assert not np.any(gradient["head"]["kernel"])

    net, slopes = twin(config, params), []
    for nudge in 1e-6 * np.eye(12):
        ends = []
        for sign in (1, -1):
            net.weights["frames/flow/bias"] = params["frames"]["flow"]["bias"] + sign * nudge
            ends.append(net.aggregate(3, 8)[:11, :17].sum())
        slopes.append((ends[0] - ends[1]) / 2e-6)
    np.testing.assert_allclose(gradient["flow"]["bias"], slopes, atol=1e-4 * np.abs(slopes).max())
