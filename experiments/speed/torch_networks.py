"""NeRV and HNeRV in channels-last PyTorch, as functions of our weights."""

import math
from typing import Any

import numpy as np
import torch
from flax.traverse_util import flatten_dict
from torch import Tensor
from torch.nn import functional

from jaxnerv.models import HNeRVConfig, NeRVConfig, frame_times

Weights = dict[str, Tensor]

_ACTIVATIONS: dict[str, Any] = {"gelu": functional.gelu, "swish": functional.silu}


def to_torch(config: NeRVConfig | HNeRVConfig, params: Any) -> Weights:
    """Our weights in PyTorch's layouts, with channels-last kernels."""
    weights = {}
    for path, values in flatten_dict(params).items():
        tensor = torch.from_numpy(np.array(values))
        if "conv" in path:  # PyTorch's shuffle wants the channel before the offset
            offsets = config.strides[int(path[0].removeprefix("stage_"))] ** 2
            tensor = tensor.unflatten(-1, (offsets, -1)).transpose(-1, -2).flatten(-2)
        if tensor.ndim == 4:
            tensor = tensor.permute(3, 2, 0, 1).clone(memory_format=torch.channels_last)
        elif tensor.ndim == 2:
            tensor = tensor.T.contiguous()
        weights[".".join(part for part in path if part not in ("conv", "kernel"))] = tensor
    return weights


def encode_times(config: NeRVConfig, count: int) -> Tensor:
    """The positional encodings of a clip's frames, computed ahead of the timed work."""
    phases = np.outer(frame_times(count), math.pi * config.base ** np.arange(config.levels))
    return torch.from_numpy(np.stack([np.sin(phases), np.cos(phases)], -1)).flatten(1).float()


def heads(config: NeRVConfig, weights: Weights, encoded: Tensor) -> list[Tensor]:
    """NeRV's outputs, coarse to fine, as (time, 3, height, width)."""
    activate, (columns, rows) = _ACTIVATIONS[config.activation], config.seed_size
    features = activate(_linear(weights, "seed", activate(_linear(weights, "stem", encoded))))
    features = features.view(-1, rows, columns, config.seed_width).permute(0, 3, 1, 2)
    outputs = []
    for stage, stride in enumerate(config.strides):
        features = _convolve(weights, f"stage_{stage}", features, padding=1)
        features = activate(functional.pixel_shuffle(features, stride))
        if config.has_head(stage):
            colours = _linear(weights, f"head_{stage}", features.permute(0, 2, 3, 1))
            outputs.append(0.5 * torch.tanh(colours.permute(0, 3, 1, 2)) + 0.5)
    return outputs


def hnerv(config: HNeRVConfig, weights: Weights, frames: Tensor) -> Tensor:
    """HNeRV's reconstruction of (time, 3, height, width) frames that its strides divide."""
    features = functional.gelu(_convolve(weights, "seed", _encode(config, weights, frames)))
    for stage, (stride, side) in enumerate(zip(config.strides, config.sides, strict=True)):
        features = _convolve(weights, f"stage_{stage}", features, padding=side // 2)
        features = functional.gelu(functional.pixel_shuffle(features, stride))
    return 0.5 * torch.tanh(_convolve(weights, "head", features, padding=1)) + 0.5


def _encode(config: HNeRVConfig, weights: Weights, features: Tensor) -> Tensor:
    def norm(layer: str, features: Tensor) -> Tensor:
        scale, bias = weights[f"{layer}.scale"], weights[f"{layer}.bias"]
        normed = functional.layer_norm(features.permute(0, 2, 3, 1), bias.shape, scale, bias, 1e-6)
        return normed.permute(0, 3, 1, 2)

    for stage, stride in enumerate(config.strides):
        outer, block = f"encoder.norm_{stage}", f"encoder.block_{stage}"
        features = norm(outer, features) if stage else features
        features = _convolve(weights, f"encoder.down_{stage}", features, stride=stride)
        features = features if stage else norm(outer, features)
        mixed = _convolve(weights, block, features, padding=3, groups=features.shape[1])
        mixed = _linear(
            weights, f"{block}.expand", norm(f"{block}.norm", mixed).permute(0, 2, 3, 1)
        )
        mixed = _linear(weights, f"{block}.contract", functional.gelu(mixed))
        features = features + (weights[f"{block}.scale"] * mixed).permute(0, 3, 1, 2)
    return features


def _linear(weights: Weights, layer: str, features: Tensor) -> Tensor:
    return functional.linear(features, weights[layer], weights[f"{layer}.bias"])


def _convolve(weights: Weights, layer: str, features: Tensor, **geometry: Any) -> Tensor:
    return functional.conv2d(features, weights[layer], weights[f"{layer}.bias"], **geometry)
