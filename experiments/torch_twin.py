"""NeRV and MetaNeRV's outer step in PyTorch: the peer that `experiments.speed` is timed against.

The twin computes the same numbers from the same weights, which the benchmark checks first.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from jaxnerv.models import NeRVConfig, frame_times

Weights = dict[str, Tensor]
Blur = Literal["depthwise", "banded"]


def to_torch(config: NeRVConfig, params: Any) -> Weights:
    """Our weights in PyTorch's layouts, with channels-last kernels."""
    weights = {}
    for layer, values in params.items():
        values = values.get("conv", values)
        kernel, bias = np.array(values["kernel"]), np.array(values["bias"])
        if kernel.ndim == 4:  # PyTorch's shuffle wants the channel before the offset
            offsets = config.strides[int(layer.removeprefix("stage_"))] ** 2
            order = np.arange(len(bias)).reshape(offsets, -1).T.ravel()
            tensor = torch.from_numpy(kernel[..., order]).permute(3, 2, 0, 1)
            weights[layer] = tensor.contiguous(memory_format=torch.channels_last)
            bias = bias[order]
        else:
            weights[layer] = torch.from_numpy(kernel.T.copy())
        weights[f"{layer}.bias"] = torch.from_numpy(bias)
    return weights


def heads(config: NeRVConfig, weights: Weights, encoded: Tensor) -> list[Tensor]:
    """NeRV's outputs, coarse to fine, as (time, 3, height, width)."""

    def linear(layer: str, features: Tensor) -> Tensor:
        return functional.linear(features, weights[layer], weights[f"{layer}.bias"])

    columns, rows = config.seed_size
    features = functional.gelu(linear("seed", functional.gelu(linear("stem", encoded))))
    features = features.view(-1, rows, columns, config.seed_width).permute(0, 3, 1, 2)
    outputs = []
    for stage, stride in enumerate(config.strides):
        name = f"stage_{stage}"
        features = functional.conv2d(features, weights[name], weights[f"{name}.bias"], padding=1)
        features = functional.gelu(functional.pixel_shuffle(features, stride))
        if config.has_head(stage):
            colours = linear(f"head_{stage}", features.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
            outputs.append(0.5 * torch.tanh(colours) + 0.5)
    return outputs


def make_blur(method: Blur) -> Callable[[Tensor], Tensor]:
    """SSIM's Gaussian: as the authors run it, or as the banded products that we use."""
    taps = torch.exp(-0.5 * ((torch.arange(11) - 5) / 1.5) ** 2)
    taps /= taps.sum()
    kernel = taps.view(1, 1, 1, 11).repeat(3, 1, 1, 1)
    bands: dict[int, Tensor] = {}

    def band(length: int) -> Tensor:
        if length not in bands:
            columns = [functional.pad(taps, (at, length - 11 - at)) for at in range(length - 10)]
            bands[length] = torch.stack(columns, 1)
        return bands[length]

    def banded(images: Tensor) -> Tensor:
        return (images @ band(images.shape[-1])).transpose(-1, -2) @ band(images.shape[-2])

    def depthwise(images: Tensor) -> Tensor:
        across = functional.conv2d(images, kernel, groups=3)
        return functional.conv2d(across, kernel.transpose(2, 3), groups=3)

    return banded if method == "banded" else depthwise


def l1_ssim(a: Tensor, b: Tensor, blur: Callable[[Tensor], Tensor]) -> Tensor:
    """0.7·L1 + 0.3·(1 − SSIM), with as few blurs as ours."""
    mean_a, mean_b, error = blur(a), blur(b), a - b
    gap, power = (mean_a - mean_b) ** 2, mean_a**2 + mean_b**2
    structure = 1 - (blur(error**2) - gap) / (blur(a * a + b * b) - power + 0.03**2)
    return 0.7 * error.abs().mean() + 0.3 * (1 - ((1 - gap / (power + 0.01**2)) * structure).mean())


def make_meta_step(
    config: NeRVConfig, params: Any, frames: np.ndarray, *, rate: float, steps: int, blur: Blur
) -> Callable[[], tuple[float, float]]:
    """A function that takes one second-order outer step and returns its loss and gradient norm."""
    weights = {name: x.requires_grad_() for name, x in to_torch(config, params).items()}
    log_rates = [torch.full_like(x, math.log(rate)).requires_grad_() for x in weights.values()]
    log_factors = torch.zeros(len(weights), steps, requires_grad=True)
    learned = [*weights.values(), *log_rates, log_factors]
    groups: Any = [
        {"params": learned[: len(weights)]},
        {"params": learned[len(weights) :], "lr": 2e-2},
    ]
    optimiser = torch.optim.Adam(groups, 1e-3, fused=True)

    phases = np.outer(frame_times(len(frames)), math.pi * config.base ** np.arange(config.levels))
    encoded = torch.from_numpy(np.stack([np.sin(phases), np.cos(phases)], -1)).flatten(1).float()
    gaussian = make_blur(blur)

    def step() -> tuple[float, float]:
        video = torch.from_numpy(frames).permute(0, 3, 1, 2) / 255
        scales = [math.prod(config.strides[stage + 1 :]) for stage in range(len(config.strides))]
        targets = [functional.avg_pool2d(video, scale) for scale in scales]

        def loss_of(weights: Weights) -> Any:
            pairs = zip(heads(config, weights, encoded), targets, strict=True)
            return sum(l1_ssim(output, target, gaussian) for output, target in pairs)

        rates, factors = [x.exp() for x in log_rates], log_factors.exp()
        current, losses = weights, [loss_of(weights)]
        for inner in range(steps):
            grads = torch.autograd.grad(losses[-1], list(current.values()), create_graph=True)
            current = {
                name: x - factors[at, inner] * rates[at] * grads[at]
                for at, (name, x) in enumerate(current.items())
            }
            losses.append(loss_of(current))
        loss = torch.stack(losses[1:]).mean()
        optimiser.zero_grad()
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(learned, 1.0)
        optimiser.step()
        return loss.item(), norm.item()

    return step
