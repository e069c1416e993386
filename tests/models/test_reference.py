"""NeRV and E-NeRV against numbers from the authors' PyTorch code."""

import re

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict

from jaxnerv.losses import L1_SSIM
from jaxnerv.models import ENeRVConfig, NeRVConfig

COMMON = {"size": (80, 60), "strides": (5, 2, 2), "seed_width": 8, "levels": 8, "stem": 16}
CONFIGS = {
    "nerv": NeRVConfig(**COMMON, widths=(8, 4, 4), all_heads=True),
    "enerv": ENeRVConfig(
        **COMMON, widths=(24, 12, 6), token_width=16, feed_forward=8, all_heads=True
    ),
}
NAMES = {
    r"^stem\.0": "stem",
    r"^stem\.2": "seed",
    r"^layers\.(\d)\.conv1?\.conv": r"stage_\1/conv",
    r"^layers\.0\.conv2": "widen",
    r"^head_layers\.": "head_",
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
    r"\.weight": "/kernel",
    r"\.bias": "/bias",
}


def from_torch(reference, kind):
    tensors = {}
    for key in reference:
        if not key.startswith(kind) or "xy_coord" in key:
            continue
        name, x = key.removeprefix(kind), reference[key]
        for pattern, ours in NAMES.items():
            name = re.sub(pattern, ours, name)
        x = x.transpose(2, 3, 1, 0) if x.ndim == 4 else x.T
        positions = {"seed": 12, "stage_0": 25, "stage_1": 4, "stage_2": 4}.get(name.split("/")[0])
        if positions:  # PyTorch has the channel before the position
            x = x.reshape(*x.shape[:-1], -1, positions).swapaxes(-1, -2).reshape(x.shape)
        tensors[name] = x[0, 0] if name.startswith("head") and x.ndim == 4 else x
    return tensors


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
    theirs = from_torch(reference, "grad/")
    for tensor, ours in flatten_dict(grads, sep="/").items():
        truth = theirs.get(tensor, np.zeros_like(ours))  # the coarse heads are not in the loss
        # Relative to each tensor's own size: many of these gradients are below 1e-4 throughout.
        np.testing.assert_allclose(
            ours, truth, atol=1e-4 * np.abs(truth).max() + 1e-9, err_msg=tensor
        )
