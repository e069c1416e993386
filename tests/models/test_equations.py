"""The models against plain NumPy versions of the papers' descriptions."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import ndimage, special

from jaxnerv.models import ENeRVConfig, NeRVConfig

TIMES = np.float32([0.1, 0.7])
GEOMETRY = {"size": (17, 11), "strides": (3, 2), "widths": (8, 4), "seed_width": 8, "levels": 4}
ACTIVATIONS = {
    "gelu": lambda x: x * special.ndtr(x),
    "swish": lambda x: x * special.expit(x),
    "relu": lambda x: np.maximum(x, 0),
    "leaky_relu": lambda x: np.maximum(x, 0.01 * x),
}
gelu = ACTIVATIONS["gelu"]


def encode(x):
    phases = np.pi * np.multiply.outer(x, 1.25 ** np.arange(4))
    return np.stack([np.sin(phases), np.cos(phases)], -1).reshape(len(x), 8)


def dense(layer, x):
    return x @ layer["kernel"] + layer.get("bias", 0)


def conv(layer, x):
    side = len(layer["kernel"])
    padded = np.pad(x, [(0, 0), (side // 2,) * 2, (side // 2,) * 2, (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, (side, side), (1, 2))
    return np.einsum("nhwcij,ijco->nhwo", windows, layer["kernel"]) + layer["bias"]


def shuffle(x, stride):
    out = np.empty((len(x), x.shape[1] * stride, x.shape[2] * stride, x.shape[3] // stride**2))
    for offset, channels in enumerate(np.split(x, stride**2, -1)):
        out[:, offset // stride :: stride, offset % stride :: stride] = channels
    return out


def standardise(x, by, axes):
    return (x - by.mean(axes, keepdims=True)) / np.sqrt(by.var(axes, keepdims=True) + 1e-5)


def numpy_nerv(config, p):
    act = ACTIVATIONS[config.activation]
    times = np.concatenate([TIMES, np.arange(0.125, 1, 0.25)])
    x = encode(times) if config.encoding == "positional" else times[:, None]
    x = act(dense(p["seed"], act(dense(p["stem"], x)))).reshape(-1, 2, 3, 8)
    for stage, stride in enumerate(config.strides):
        layer = p[f"stage_{stage}"]["conv"]
        if config.upsampling == "bilinear":
            zoom = (1, stride, stride, 1)
            x = conv(layer, ndimage.zoom(x, zoom, order=1, mode="nearest", grid_mode=True))
        else:
            x = shuffle(conv(layer, x), stride)
        if config.norm == "instance":
            x = standardise(x, x, (1, 2))
        if config.norm == "batch":
            norm = p[f"norm_{stage}"]
            x = standardise(x, x[2:], (0, 1, 2)) * norm["scale"] + norm["bias"]
        x = act(x)
    return 0.5 * np.tanh(dense(p["head_1"], x[:2])) + 0.5


def transformer(p, x, heads):
    q, k, v = (np.split(part, heads, -1) for part in np.split(dense(p["qkv"], x), 3, -1))
    scores = [special.softmax(a @ b.swapaxes(-1, -2) / 2, -1) for a, b in zip(q, k, strict=True)]
    x = x + dense(p["project"], np.concatenate(np.matmul(scores, v), -1))
    return x + dense(p["contract"], gelu(dense(p["expand"], x)))


def numpy_enerv(p):
    rows, columns = np.divmod(np.arange(6), 3)
    space = gelu(dense(p["space_0"], np.hstack([encode(rows / 2), encode(columns / 3)])))
    time = gelu(dense(p["time_1"], gelu(dense(p["time_0"], encode(TIMES)))))
    style = gelu(dense(p["style_1"], gelu(dense(p["style_0"], encode(TIMES)))))
    tokens = transformer(p["fusion"], transformer(p["spatial"], space, 1) * time[:, None], 8)
    x = gelu(dense(p["seed_0"], tokens)).reshape(2, 2, 3, 8)
    for stage, stride in enumerate((3, 2)):
        scale, shift = np.split(gelu(dense(p[f"modulate_{stage}"], style))[:, None, None], 2, -1)
        x = standardise(x, x, (1, 2)) * scale + shift
        x = shuffle(conv(p[f"stage_{stage}"]["conv"], x), stride)
        x = gelu(conv(p["widen"], x) if stage == 0 else x)
    return special.expit(dense(p["head_1"], x))


def check(config, reference):
    rng = np.random.default_rng(0)
    params = jax.tree.map(
        lambda x: np.float32(rng.normal(0, np.prod(x.shape[:-1] or 8) ** -0.5, x.shape)),
        config.weight_shapes(),
    )
    ours = jax.jit(config.build().apply)({"params": params}, TIMES)
    assert np.ptp(ours, axis=0).max() > 1e-3, "the frames must differ for this to show anything"
    np.testing.assert_allclose(ours, reference(params)[:, :11, :17], atol=2e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"encoding": "none", "activation": "relu"},
        {"upsampling": "transpose", "activation": "swish"},
        {"upsampling": "bilinear", "activation": "leaky_relu"},
        {"norm": "instance"},
        {"norm": "batch"},
    ],
    ids=str,
)
def test_nerv(options):
    config = dataclasses.replace(NeRVConfig(**GEOMETRY, stem=6), **options)
    check(config, lambda params: numpy_nerv(config, params))


def test_enerv():
    widths = {"stem": 6, "token_width": 5, "feed_forward": 7, "head_width": 4, "style_width": 3}
    check(ENeRVConfig(**GEOMETRY, **widths), numpy_enerv)
