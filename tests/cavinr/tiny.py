"""A CAVINR that compiles in a moment, with random weights that all matter."""

import jax
import numpy as np

from jaxnerv.models import CAVINRConfig

TINY = CAVINRConfig(
    clip_size=(8, 4),
    clip_frames=4,
    patch=4,
    patch_frames=2,
    width=10,
    layers=1,
    heads=2,
    head_width=3,
    feed_forward=7,
    tokens=4,
    token_width=5,
    hidden=6,
    query_heads=2,
    query_width=3,
    frequencies=6,
    space_sigma=8.0,
    time_sigma=4.0,
    block=5,
    anchored=True,
    anchors=(2, 1, 2),
)


def weights_of(config, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: np.float32(rng.normal(0, 0.4, x.shape)), config.weight_shapes())


def clip_of(config):
    return np.random.default_rng(1).random((config.clip_frames, *config.clip_size[::-1], 3), "f4")
