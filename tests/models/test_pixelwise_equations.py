"""SIREN and NeRF against their NumPy versions in reference_networks."""

import pytest

from jaxnerv.models import NeRFConfig, SIRENConfig
from tests.models.paired import assert_matches, noise_clip, random_weights, run, twin


@pytest.mark.parametrize(
    "config",
    [
        SIRENConfig(size=(17, 11), widths=(7, 6, 5)),
        SIRENConfig(size=(83, 67), widths=(7,), frequency=4.5),
        NeRFConfig(size=(17, 11), widths=(7, 6, 5), levels=16, time_levels=3),
    ],
    ids=["siren", "siren in two blocks of pixels", "nerf"],
)
def test_every_pixel(config):
    params = random_weights(config)
    _, (head,) = run(config, params, noise_clip(config, 3))
    assert_matches(head.frames, twin(config, params).frames(3, {}))
