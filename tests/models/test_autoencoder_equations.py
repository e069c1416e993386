"""HNeRV, DNeRV, CNeRV and ConvAE against NumPy: encoders here, decoders in reference_networks."""

import math

import numpy as np
import pytest
from scipy.signal import correlate2d

from jaxnerv.models import CNeRVConfig, ConvAEConfig, DNeRVConfig, HNeRVConfig
from jaxnerv.models.dnerv import frame_differences
from tests.codec.reference_networks import gelu
from tests.models.paired import assert_matches, noise_clip, random_weights, run, twin

PYRAMID = {"size": (17, 11), "strides": (3, 2), "widths": (5, 4), "seed_width": 6}
HYBRID = PYRAMID | {"sides": (1, 3), "embedding_width": 4, "encoder_width": 5}


def padded(frame, rows, columns):
    """The edge repeats until the sides are multiples of these."""
    return np.pad(frame, [(0, -len(frame) % rows), (0, -frame.shape[1] % columns), (0, 0)], "edge")


def strided(net, name, x):
    kernel = net.weights[f"{name}/kernel"]
    s = len(kernel)
    return sum(x[i::s, j::s] @ kernel[i, j] for i, j in np.ndindex(s, s)) + bias(net, name)


def bias(net, name):
    return net.weights[f"{name}/bias"]


def layer_norm(net, name, x):
    x = (x - x.mean(2, keepdims=True)) / np.sqrt(x.var(2, keepdims=True) + 1e-6)
    return x * net.weights[f"{name}/scale"] + bias(net, name)


def convnext(net, name, x, strides, norm_first=True):
    """HNeRV's encoder, or DNeRV's, which always normalises after it shrinks."""
    for n, stride in enumerate(strides):
        down, norm, block = (f"{name}/{part}_{n}" for part in ("down", "norm", "block"))
        assert len(net.weights[f"{down}/kernel"]) == stride
        if n == 0 or not norm_first:
            x = layer_norm(net, norm, strided(net, down, x))
        else:
            x = strided(net, down, layer_norm(net, norm, x))
        width = x.shape[2]
        kernel = net.weights[f"{block}/kernel"].reshape(7, 7, width)
        y = [correlate2d(np.pad(x[..., c], 3), kernel[..., c], "valid") for c in range(width)]
        y = layer_norm(net, f"{block}/norm", np.dstack(y) + bias(net, block))
        y = gelu(net.dense(f"{block}/expand", y))
        assert y.shape[2] == 4 * width
        x = x + net.weights[f"{block}/scale"] * net.dense(f"{block}/contract", y)
    return x


def table_4(clip, kind):
    """Each frame's input to the difference stream. Beyond the clip's ends nothing changes."""
    still = np.zeros_like(clip[:1])
    steps = np.concatenate([still, clip[1:] - clip[:-1], still])
    y = np.concatenate([clip[:1], clip, clip[-1:]])
    return {
        "backward": steps[:-1],
        "forward": steps[1:],
        "central": (y[2:] - y[:-2]) / 2,
        "both": np.concatenate([steps[:-1], steps[1:]], 3),
        "second_order": np.concatenate([steps[:-1], steps[1:], y[2:] - 2 * clip + y[:-2]], 3),
    }[kind]


def check(config, encoder, *, scaled=False):
    params, clip = random_weights(config), noise_clip(config, 3)
    net = twin(config, params)
    expected = {name: np.array(rows) for name, rows in encoder(net, clip / 255).items()}
    codes, (head,) = run(config, params, np.float32(clip / 255) if scaled else clip)
    for name, rows in expected.items():
        assert_matches(codes[name] if name else codes, rows, atol=5e-5)
    assert_matches(head.frames, net.frames(3, expected))


@pytest.mark.parametrize(
    "options",
    [{}, {"strides": (2, 1, 2), "widths": (5, 4, 3), "sides": (1, 3, 5), "activation": "swish"}],
    ids=["two stages", "three stages"],
)
def test_hnerv(options):
    config = HNeRVConfig(**HYBRID | options)
    cell = math.prod(config.strides)

    def encoder(net, clip):
        return {"": [convnext(net, "encoder", padded(x, cell, cell), config.strides) for x in clip]}

    check(config, encoder)


@pytest.mark.parametrize(
    ("differences", "fusion", "variant", "options"),
    [
        ("both", "ccu", "paper", {"difference_strides": (2, 2)}),
        ("backward", "ccu", "released", {"fusion_stage": 2, "fusion_side": 1}),
        ("forward", "sum", "paper", {"fusion_stage": 2, "difference_strides": (5,)}),
        ("central", "conv", "released", {"difference_strides": (2,)}),
        ("second_order", "conv", "paper", {"fusion_side": 5, "difference_width": 3}),
        ("both", "sum", "released", {}),
    ],
    ids=str,
)
def test_dnerv(differences, fusion, variant, options):
    options = {"difference_strides": (4,), "fusion_stage": 1} | options
    config = DNeRVConfig(
        **HYBRID, differences=differences, fusion=fusion, variant=variant, **options
    )

    def encoder(net, clip):
        """Equation 4."""

        def embed(name, x, strides):
            x = padded(padded(x, 6, 6), math.prod(strides), math.prod(strides))
            return net.conv(
                f"encoder/{name}_embedding", convnext(net, f"encoder/{name}", x, strides, False)
            )

        # Equations 5 and 6 have 1×1 kernels here, and the released code 3×3.
        for name in ("fusion/enlarge/conv", "head"):
            assert len(net.weights[f"{name}/kernel"]) == {"paper": 1, "released": 3}[variant]
        changes = table_4(clip, differences)
        return {
            "content": [embed("content", x, config.strides) for x in clip],
            "difference": [embed("difference", x, config.difference_strides) for x in changes],
        }

    check(config, encoder)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_dnerv_sees_no_change_beyond_a_clips_ends(count):
    config = DNeRVConfig(**HYBRID, difference_strides=(4,), fusion_stage=1)
    inputs = config.inputs(np.float32(noise_clip(config, count)))
    backward, forward = np.split(np.asarray(frame_differences(**inputs, kind="both")), 2, 3)
    assert backward.any((1, 2, 3)).tolist() == [False] + [True] * (count - 1)
    assert forward.any((1, 2, 3)).tolist() == [True] * (count - 1) + [False]


def blocks_of(x, down, across):
    return [np.split(strip, across, 1) for strip in np.split(x, down)]


def equation_2(block, base, frequencies):
    """Γ(c, p, q) ÷ area, with x across and y down, at the pixels' centres."""
    height, width, _ = block.shape
    gamma = np.zeros((3, frequencies, frequencies))
    for p, q, row, column in np.ndindex(frequencies, frequencies, height, width):
        x, y = (column + 0.5) / width, (row + 0.5) / height
        wave = math.cos(base**p * math.pi * x) * math.cos(base**q * math.pi * y)
        gamma[:, p, q] += wave * block[row, column]
    return gamma.ravel() / (height * width)


# Cells of 4 pixels make a seed map of 5×3. In the last case whole blocks lie outside the frame.
BLOCKWISE = PYRAMID | {"strides": (2, 2), "embedding_width": 5}
BLOCKS = pytest.mark.parametrize(
    ("blocks", "canvas"), [((2, 2), (16, 24)), ((1, 3), (12, 20)), ((4, 1), (12, 32))], ids=str
)


@BLOCKS
def test_cnerv(blocks, canvas):
    config = CNeRVConfig(**BLOCKWISE, blocks=blocks)

    def encoder(net, clip):
        grids = [blocks_of(padded(x, *canvas), *blocks[::-1]) for x in clip]
        gamma = np.array([[[equation_2(x, 1.15, 15) for x in row] for row in g] for g in grids])
        assert_matches(config.inputs(np.float32(clip)), gamma, atol=1e-6)
        return {"": net.dense("encoder", 32 * gamma)}  # the gain is ours

    check(config, encoder, scaled=True)


@BLOCKS
def test_convae(blocks, canvas):
    config = ConvAEConfig(**BLOCKWISE, blocks=blocks)

    def embed(net, frame):
        x = 2 * padded(frame, *canvas) - 1
        for n in (1, 0):
            x = gelu(net.conv(f"encoder/conv_{n}", gelu(strided(net, f"encoder/down_{n}", x))))
        cubes = np.reshape(blocks_of(x, *blocks[::-1]), (*blocks[::-1], -1))
        return net.dense("encoder/embedding", cubes)

    check(config, lambda net, clip: {"": [embed(net, x) for x in clip]})
