"""NeRV, E-NeRV, HNeRV and HiNeRV against numbers from the authors' PyTorch code."""

import re

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict

from jaxnerv.losses import L1_SSIM
from jaxnerv.models import ENeRVConfig, NeRVConfig
from jaxnerv.models.hinerv import HiNeRVConfig
from jaxnerv.models.hnerv import HNeRVConfig
from jaxnerv.torch_import import nerv
from jaxnerv.torch_import.hnerv import convert_hnerv
from jaxnerv.torch_import.tensors import convert

COMMON = {"size": (80, 60), "strides": (5, 2, 2), "seed_width": 8, "levels": 8, "stem": 16}
CONFIGS = {
    "nerv": NeRVConfig(**COMMON, widths=(8, 4, 4), all_heads=True),
    "enerv": ENeRVConfig(
        **COMMON, widths=(24, 12, 6), token_width=16, feed_forward=8, all_heads=True
    ),
}
HNERV = HNeRVConfig(
    size=(80, 60),
    strides=(5, 2, 2),
    sides=(1, 3, 5),
    seed_width=12,
    widths=(10, 8, 7),
    encoder_width=8,
    embedding_width=4,
)
HINERV = HiNeRVConfig(
    size=(80, 60),
    strides=(5, 2, 2),
    depths=(2, 2, 1),
    seed_width=22,
    widths=(22, 11, 5),
    hidden_widths=(88, 44, 5),
    grid_length=5,
    grid_width=2,
    local_length=14,
    local_width=2,
    patch=(1, 1),
)
HINERV_NAMES = {
    r"^encoding\.grids\.(\d)\.weight": r"base/grid_\1",
    r"^decoder\.(stem|head)\.\w+\.": r"\1/",
    r"^decoder\.blocks\.(\d)\.1\.enc\.grids\.(\d)\.weight": r"local_\1/grid_\2",
    r"^decoder\.blocks\.(\d)\.1\.enc\.linear\.": r"encoding_\1/",
    r"^decoder\.blocks\.(\d)\.(\d)\.": lambda x: f"block_{x[1]}_{int(x[2]) - 2}/",
    r"dconv\.": "",
    r"fc1\.": "expand/",
    r"fc2\.": "contract/",
    "weight": "kernel",
}
# The importer knows NeRV's names. These are what E-NeRV adds.
NAMES = nerv.NAMES | {
    r"^layers\.0\.conv1\.conv": "stage_0/conv",
    r"^layers\.0\.conv2": "widen",
    r"^stem_t\.0": "time_0",
    r"^stem_t\.2": "time_1",
    r"^stem_xy\.": "space_",
    r"^toconv\.": "seed_",
    r"^t_branch\.0": "style_0",
    r"^t_branch\.2": "style_1",
    r"^t_layers\.(\d)\.0": r"modulate_\1",
    r"^trans1\.": "spatial/",
    r"^trans2\.": "fusion/",
    r"attn\.to_qkv": "qkv",
    r"attn\.to_out\.0": "project",
    r"ffn\.net\.0": "expand",
    r"ffn\.net\.3": "contract",
}
POSITIONS = {"seed": 12, "stage_0": 25, "stage_1": 4, "stage_2": 4}


def state_of(reference, kind):
    keys = (key for key in reference if key.startswith(kind) and "xy_coord" not in key)
    return {key.removeprefix(kind): reference[key] for key in keys}


def from_torch(reference, kind):
    return convert(state_of(reference, kind), NAMES, POSITIONS)


def assert_same_gradients(grads, theirs):
    for tensor, ours in flatten_dict(grads, sep="/").items():
        truth = theirs.get(tensor, np.zeros_like(ours))  # the coarse heads are not in the loss
        # Relative to each tensor's own size: many of these gradients are below 1e-4 throughout.
        np.testing.assert_allclose(
            ours, truth, atol=1e-4 * np.abs(truth).max() + 1e-9, err_msg=tensor
        )


@pytest.mark.parametrize("name", CONFIGS)
def test_outputs_loss_and_gradients(shared, name):
    reference = np.load(shared / "reference" / f"{name}.npz")

    def loss(params):
        heads = CONFIGS[name].build().apply({"params": params}, reference["t"], method="heads")
        return L1_SSIM(heads[-1].frames, reference["target"]).mean(), heads

    params = unflatten_dict(from_torch(reference, "weight/"), sep="/")
    (value, heads), grads = jax.jit(jax.value_and_grad(loss, has_aux=True))(params)
    assert [head.scale for head in heads] == [4, 2, 1]
    for index, head in enumerate(heads):
        np.testing.assert_allclose(head.frames, reference[f"output/{index}"], atol=1e-5)
    np.testing.assert_allclose(value, reference["loss"], atol=1e-5)
    assert_same_gradients(grads, from_torch(reference, "grad/"))


def test_hnerv_output_loss_and_gradients(shared):
    reference = np.load(shared / "reference" / "hnerv.npz")
    weights, theirs = (
        convert_hnerv(state_of(reference, kind), HNERV.strides) for kind in ("weight/", "grad/")
    )

    def loss(params):
        frames = HNERV.build().apply({"params": params}, reference["target"])
        return ((frames - reference["target"]) ** 2).mean(), frames

    params = unflatten_dict(weights, sep="/")
    (value, frames), grads = jax.jit(jax.value_and_grad(loss, has_aux=True))(params)
    np.testing.assert_allclose(frames, reference["output/0"], atol=1e-5)
    np.testing.assert_allclose(value, reference["loss"], atol=1e-5)
    assert set(theirs) == set(weights)
    assert_same_gradients(grads, theirs)


def hinerv_from_torch(reference, kind):
    shapes, tensors = flatten_dict(HINERV.weight_shapes(), sep="/"), {}
    for theirs, values in state_of(reference, kind).items():
        name = theirs
        for pattern, ours in HINERV_NAMES.items():
            name = re.sub(pattern, ours, name)
        if "grid" in name:
            tensors[name] = values.reshape(shapes[name].shape)
        else:
            tensors[name] = values.transpose(2, 3, 1, 0) if values.ndim == 4 else values.T
    assert set(tensors) == set(shapes)
    return tensors


def test_hinerv_output_loss_and_gradients(shared):
    reference = np.load(shared / "reference" / "hinerv.npz")
    times = HINERV.inputs(range(14))[reference["t"].astype(int)]

    def loss(params):
        frames = HINERV.build().apply({"params": params}, times)
        return ((frames - reference["target"]) ** 2).mean(), frames

    params = unflatten_dict(hinerv_from_torch(reference, "weight/"), sep="/")
    (value, frames), grads = jax.jit(jax.value_and_grad(loss, has_aux=True))(params)
    assert HINERV.count_params() == 15_394
    np.testing.assert_allclose(frames, reference["output/0"], atol=1e-5, rtol=0)
    np.testing.assert_allclose(value, reference["loss"], atol=1e-5)
    assert_same_gradients(grads, hinerv_from_torch(reference, "grad/"))
