"""A model and its NumPy version, with the same random weights."""

import dataclasses
import math

import jax
import numpy as np
from flax.traverse_util import flatten_dict

from tests.codec.reference_networks import Network


def random_weights(config):
    """Kernels keep the signal's size; scales, ConvNeXt's 1e-6 among them, are near 1."""
    rng = np.random.default_rng(0)

    def draw(path, leaf):
        name, noise = path[-1].key, rng.normal(size=leaf.shape)
        if name == "kernel":
            return np.float32(1.2 * noise / math.sqrt(math.prod(leaf.shape[:-1])))
        return np.float32(1 + 0.2 * noise if name == "scale" else 0.1 * noise)

    return jax.tree.map_with_path(draw, config.weight_shapes())


def twin(config, params):
    weights = {name: np.float64(x) for name, x in flatten_dict(params, sep="/").items()}
    return Network({"model": config.name, **dataclasses.asdict(config)}, weights)


def noise_clip(config, count):
    return np.random.default_rng(1).integers(256, size=(count, *config.size[::-1], 3), dtype="u1")


def run(config, params, frames):
    """Our codes and heads for a clip."""

    def both(model, inputs):
        codes = model.encode(inputs)
        return codes, model.heads(codes)

    return quickly(lambda *x: config.build().apply(*x, method=both))(
        {"params": params}, config.inputs(frames)
    )


def quickly(function):
    """Compiling takes far longer than running these."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def assert_matches(ours, expected, atol=2e-5):
    expected = np.array(list(expected))
    assert ours.shape == expected.shape
    assert np.ptp(expected, axis=0).max() > 1e-2, "the frames must differ for this to show anything"
    np.testing.assert_allclose(ours, expected, atol=atol, rtol=0)
