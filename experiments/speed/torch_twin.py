"""Training and decoding steps in PyTorch: the peers that `experiments.speed` is timed against.

A twin computes the same numbers from the same weights, which the benchmark checks first.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from experiments.speed.torch_losses import Blur, l1_ssim, make_blur
from experiments.speed.torch_networks import Weights, encode_times, heads, hnerv, to_torch
from jaxnerv.models import HNeRVConfig, NeRVConfig


def make_loss(
    config: NeRVConfig | HNeRVConfig, *, blur: Blur, compiled: bool, bfloat16: bool = False
) -> Callable[[Weights, Tensor, Tensor], Tensor]:
    """The paper's loss, from weights, encoded times and uint8 frames. HNeRV ignores the times."""
    gaussian = make_blur(blur)

    def loss(weights: Weights, encoded: Tensor, frames: Tensor) -> Tensor:
        target = frames.permute(0, 3, 1, 2) / 255
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            if isinstance(config, HNeRVConfig):
                return functional.mse_loss(hnerv(config, weights, target), target)
            picture = heads(config, weights, encoded)[-1]
        return l1_ssim(picture.float(), target, gaussian)

    return torch.compile(loss, dynamic=False) if compiled else loss


def make_step(
    config: NeRVConfig | HNeRVConfig, params: Any, frames: np.ndarray, *, rate: float, **form: Any
) -> Callable[[], Iterator[float]]:
    """A function that takes one Adam step and yields its loss and gradient norm if asked."""
    weights = {name: x.requires_grad_() for name, x in to_torch(config, params).items()}
    optimiser = torch.optim.Adam(weights.values(), rate, fused=True)
    loss_of, target = make_loss(config, **form), torch.from_numpy(frames)
    encoded = encode_times(config, len(frames)) if isinstance(config, NeRVConfig) else target

    def report(loss: Tensor) -> Iterator[float]:
        yield loss.item()
        yield math.hypot(*(x.grad.norm().item() for x in weights.values() if x.grad is not None))

    def step() -> Iterator[float]:
        optimiser.zero_grad()
        loss = loss_of(weights, encoded, target)
        loss.backward()
        optimiser.step()
        return report(loss)

    return step


def make_decode(config: NeRVConfig, params: Any, *, compiled: bool) -> Callable[[], Tensor]:
    """A function that gives the first frame as (1, height, width, 3) uint8."""
    weights, encoded = to_torch(config, params), encode_times(config, 1)

    def decode(weights: Weights, encoded: Tensor) -> Tensor:
        picture = heads(config, weights, encoded)[-1].permute(0, 2, 3, 1)
        return (picture * 255).round().to(torch.uint8).contiguous()

    chosen = torch.compile(decode, dynamic=False) if compiled else decode
    return torch.no_grad()(lambda: chosen(weights, encoded))


def make_meta_step(
    config: NeRVConfig,
    params: Any,
    frames: np.ndarray,
    *,
    rate: float,
    steps: int,
    blur: Blur,
    compiled: bool = False,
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

    encoded = encode_times(config, len(frames))
    gaussian = make_blur(blur)

    def loss_of(weights: Weights, targets: list[Tensor]) -> Any:
        pairs = zip(heads(config, weights, encoded), targets, strict=True)
        return sum(l1_ssim(output, target, gaussian) for output, target in pairs)

    def slope_of(weights: Weights, targets: list[Tensor]) -> Any:
        loss = loss_of(weights, targets)
        grads = torch.autograd.grad(loss, list(weights.values()), create_graph=True)
        return dict(zip(weights, grads, strict=True)), loss

    # A compiled function has no second backward pass, so the first goes inside it.
    inner_pass = (
        torch.compile(torch.func.grad_and_value(loss_of), dynamic=False) if compiled else slope_of
    )
    last_pass = torch.compile(loss_of, dynamic=False) if compiled else loss_of

    def step() -> tuple[float, float]:
        video = torch.from_numpy(frames).permute(0, 3, 1, 2) / 255
        scales = [math.prod(config.strides[stage + 1 :]) for stage in range(len(config.strides))]
        targets = [functional.avg_pool2d(video, scale) for scale in scales]
        rates, factors = [x.exp() for x in log_rates], log_factors.exp()
        current, losses = weights, []
        for inner in range(steps):
            grads, loss = inner_pass(current, targets)
            losses.append(loss)
            current = {
                name: x - factors[at, inner] * rates[at] * grads[name]
                for at, (name, x) in enumerate(current.items())
            }
        losses.append(last_pass(current, targets))
        loss = torch.stack(losses[1:]).mean()
        optimiser.zero_grad()
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(learned, 1.0)
        optimiser.step()
        return loss.item(), norm.item()

    return step
