"""CAVINR and its baselines against NumPy, and the promises of block queries."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from scipy.special import softmax

from experiments.cavinr.training import scratch_bytes
from jaxnerv.cavinr.config import PRESETS
from jaxnerv.layers.colour import rgb_to_yuv, yuv_to_rgb
from jaxnerv.learn.amortised import Examples, reconstruction_loss
from jaxnerv.models.cavinr import as_anr
from jaxnerv.models.contract import count_values
from jaxnerv.models.fastnerv import FastNeRVConfig
from jaxnerv.models.perceptrons import GINRConfig, TransINRConfig
from jaxnerv.models.table import HYPERNETWORKS, config_from_dict, config_to_dict
from tests.cavinr.tiny import TINY, clip_of, weights_of
from tests.codec.reference_cavinr import field
from tests.codec.reference_networks import correlate, encode, gelu, shuffle
from tests.models.paired import quickly

PAPER_LIKE = dataclasses.replace(
    TINY, anchored=False, tokens=7, token_width=6, layers=2, mlp_depth=3
)


def run(config, params, *arguments, method):
    return quickly(partial(config.build().apply, method=method))({"params": params}, *arguments)


def transformer_tokens(config, params, clip):
    w = flatten_dict(params["encoder"], sep="/")

    def dense(name, x):
        return x @ w[f"{name}/kernel"] + w.get(f"{name}/bias", 0)

    def norm(name, x):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-6)
        return x * w[f"{name}/scale"] + w[f"{name}/bias"]

    def attend(name, x, context):
        q, k, v = (
            np.split(dense(f"{name}/{part}", source), config.heads, 1)
            for part, source in (("query", x), ("key", context), ("value", context))
        )
        scale = np.sqrt(config.head_width)
        heads = [softmax(a @ b.T / scale, 1) @ c for a, b, c in zip(q, k, v, strict=True)]
        return dense(f"{name}/project", np.hstack(heads))

    planes = [clip.astype(float)]
    if config.colour == "yuv":  # equation 25, to its three digits
        matrix = [[0.299, 0.587, 0.114], [-0.1687, -0.3313, 0.5], [0.5, -0.4187, -0.0813]]
        planes = np.split(clip @ np.transpose(matrix) + [0, 0.5, 0.5], 3, -1)
        assert [w[f"tokenizer/kernel_{n}"].shape[-1] for n in range(3)] == [6, 2, 2]
    patches = []
    for t, y, x in np.ndindex(config.patch_grid):
        cut = np.s_[2 * t : 2 * t + 2, 4 * y : 4 * y + 4, 4 * x : 4 * x + 4]
        cubes = [(2 * plane[cut] - 1).transpose(1, 2, 0, 3).ravel() for plane in planes]
        kernels = [w[f"tokenizer/kernel_{n}"].reshape(len(c), -1) for n, c in enumerate(cubes)]
        patches.append(np.hstack([c @ k for c, k in zip(cubes, kernels, strict=True)]))
    patches = np.array(patches) + w["tokenizer/positions"]
    x = w["queries"] + (patches if config.anchored else 0.0)
    for name in (f"layer_{n}" for n in range(config.layers)):
        x = x + attend(f"{name}/self", *[norm(f"{name}/self_norm", x)] * 2)
        x = x + attend(f"{name}/cross", norm(f"{name}/cross_norm", x), patches)
        x = x + dense(f"{name}/contract", gelu(dense(f"{name}/expand", norm(f"{name}/norm", x))))
    return dense("tokens", norm("norm", x))


@pytest.mark.parametrize("config", [TINY, PAPER_LIKE, as_anr(PAPER_LIKE)])
def test_encoder_and_decoder_follow_the_equations(config):
    params, clip = weights_of(config), clip_of(config)
    tokens = np.asarray(run(config, params, clip, method="encode"))
    np.testing.assert_allclose(tokens, transformer_tokens(config, params, clip), atol=5e-4)
    truth = partial(field, vars(config), flatten_dict(params["decoder"], sep="/"), tokens)
    pixels = [truth(*np.add(at, 0.5) / clip.shape[:3]) for at in np.ndindex(clip.shape[:3])]
    drawn = run(config, params, tokens, method="decode")
    np.testing.assert_allclose(drawn, np.reshape(pixels, clip.shape), atol=5e-5)
    points = np.random.default_rng(2).random((31, 3), "f4")
    drawn = run(config, params, tokens, points, method="query")
    np.testing.assert_allclose(drawn, [truth(*x) for x in points], atol=5e-5)


def test_fastnerv_modulates_and_normalises_its_kernels():
    config = FastNeRVConfig(
        clip_size=(4, 4), clip_frames=2, patch=2, width=6, layers=1, heads=1, head_width=2,
        feed_forward=3, strides=(2, 2), nerv_width=4, token_counts=(2,), token_widths=(8,),
    )  # fmt: skip
    params = weights_of(config)
    (tokens,) = run(config, params, clip_of(config), method="encode")
    w = params["decoder"]
    kernel = w["kernel_0"] * np.tile(np.ravel(tokens), 4).reshape(1, 1, 4, 16)
    kernel /= np.linalg.norm(kernel[0, 0], axis=0)
    for t, frame in zip((0, 0.5), run(config, params, [tokens], method="decode"), strict=True):
        x = gelu(shuffle(correlate(np.array([[encode(t, 1.25, 2)]]), kernel) + w["bias_0"], 2))
        x = shuffle(correlate(x, w["kernel_1"]) + w["bias_1"], 2)
        np.testing.assert_allclose(frame, np.tanh(x) / 2 + 0.5, atol=2e-5)


def test_yuv_goes_back_to_rgb():
    colours = np.float32([[1, 0, 0], [0.5, 0.5, 0.5], [0.1, 0.9, 0.3]])
    np.testing.assert_allclose(rgb_to_yuv(colours)[0], [0.299, 0.331, 1], atol=1e-3)
    np.testing.assert_allclose(yuv_to_rgb(rgb_to_yuv(colours)), colours, atol=1e-6)


@pytest.mark.parametrize(("kind", "own"), [(TransINRConfig, "groups"), (GINRConfig, "rank")])
def test_tokens_become_a_perceptrons_weights(kind, own):
    config = kind(
        clip_size=(4, 2), clip_frames=2, patch=2, width=6, layers=1, heads=1, head_width=2,
        feed_forward=3, hidden=4, mlp_depth=3, frequencies=2, space_sigma=3.0, **{own: 2},
    )  # fmt: skip
    params, random = weights_of(config), np.random.default_rng(2)
    encode = partial(config.build().apply, method="encode")
    shapes = jax.eval_shape(encode, {"params": params}, clip_of(config))
    tokens, w = [np.float32(random.normal(size=x.shape)) for x in shapes], params["decoder"]
    assert count_values(tokens) == config.values
    kernels = [w[f"kernel_{at}"].astype(float) for at in range(3)]
    if kind is GINRConfig:
        kernels[1] = tokens[0].T @ kernels[1]
    else:
        for kernel, given in zip(kernels, tokens, strict=True):
            for column in range(kernel.shape[1]):
                kernel[:, column] *= given[column % len(given)]
    drawn = run(config, params, tokens, method="decode")
    for at in np.ndindex(2, 2, 4):
        phases = np.pi * np.outer(np.add(at, 0.5) / (2, 2, 4), [1, 3]).ravel()
        x = np.concatenate([np.cos(phases), np.sin(phases)])
        for layer, kernel in enumerate(kernels):
            x = (x.clip(0) if layer else x) @ (kernel / np.linalg.norm(kernel, axis=0))
            x = x + w[f"bias_{layer}"]
        np.testing.assert_allclose(drawn[at], x + 0.5, atol=2e-5)


def test_a_depth_is_stored_only_if_released_readers_would_need_it():
    assert "mlp_depth" not in config_to_dict(TINY)
    for config in (TINY, PAPER_LIKE, GINRConfig(), TransINRConfig()):
        assert config_from_dict(config_to_dict(config), HYPERNETWORKS) == config


@pytest.mark.parametrize(
    ("name", "decoder", "values"), [("transinr", 99_000, 25_000), ("ginr", 139_400, 25_600)]
)
def test_the_perceptrons_have_the_sizes_of_table_1(name, decoder, values):
    model = PRESETS[name].model
    sizes = count_values(model.weight_shapes()["decoder"]), model.values
    assert sizes == pytest.approx((decoder, values), rel=0.015)
    assert PRESETS[f"small-{name}"].model.values == PRESETS["small"].model.values


def test_presets_have_the_papers_sizes():
    values = [PRESETS[name].model.values for name in ("s", "m", "l", "fastnerv")]
    assert values == [27_648, 36_864, 55_296, 24_064]
    encoder = count_values(PRESETS["s"].model.weight_shapes()["encoder"])
    assert encoder == pytest.approx(45.5e6, rel=0.05)
    assert count_values(PRESETS["fastnerv"].model.weight_shapes()["decoder"]) == 85_552


def test_the_loss_and_its_gradient_do_not_depend_on_the_block():
    params, batch = weights_of(TINY), Examples(clip_of(TINY)[None])
    whole, *others = (
        quickly(jax.value_and_grad(reconstruction_loss(dataclasses.replace(TINY, **x))))(
            params, batch
        )
        for x in ({"block_queries": False}, {"block": 4}, {"block": 7})
    )
    for other in others:
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-6), other, whole)


def test_sampled_points_are_scored_against_blends_of_frames():
    params, clip = weights_of(TINY), clip_of(TINY)
    points, noise = np.float32([[1.25, 2.2, 6.8], [3.4, 0, 0]]), np.full((1, 20), 0.5, "f4")
    loss = reconstruction_loss(TINY, token_cost=0.01, token_step=0.2)
    tokens = run(TINY, params, clip, method="encode")
    drawn = run(TINY, params, tokens + 0.1, (points + 0.5) / np.float32([4, 4, 8]), method="query")
    targets = [0.75 * clip[1, 2, 7] + 0.25 * clip[2, 2, 7], clip[3, 0, 0]]
    expected = np.square(drawn - np.array(targets)).mean() + 0.01 * np.log1p(5 * abs(tokens)).mean()
    found = quickly(loss)(params, Examples(clip[None], points[None], noise))
    assert found == pytest.approx(expected, rel=1e-4)


def test_working_memory_is_flat_in_the_pixels():
    model = PRESETS["s"].model
    assert scratch_bytes(model, 1024) < 1.01 * scratch_bytes(model, 256)

    def backward_bytes(side, **options):
        config = dataclasses.replace(PAPER_LIKE, tokens=256, block=32, **options)
        decode = partial(config.build().apply, shape=(1, side, side), method="decode")
        gradient = jax.grad(lambda x, tokens: decode({"params": x}, tokens).sum())
        compiled = (
            jax.jit(gradient).lower(config.weight_shapes(), np.zeros((256, 6), "f4")).compile()
        )
        return compiled.memory_analysis().temp_size_in_bytes - 12 * side**2  # less the picture

    assert backward_bytes(256) <= backward_bytes(64) < backward_bytes(256, block_queries=False) / 20
