"""NeRV's loss in PyTorch, with both forms of SSIM's blur."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

Blur = Literal["depthwise", "banded"]

_TILE, _LONGEST = 64, 384


def make_blur(method: Blur) -> Callable[[Tensor], Tensor]:
    """SSIM's Gaussian: as the authors run it, or as the banded products that we use."""
    taps = torch.exp(-0.5 * ((torch.arange(11) - 5) / 1.5) ** 2)
    taps /= taps.sum()
    kernel = taps.view(1, 1, 1, 11).repeat(3, 1, 1, 1)
    band = torch.stack([functional.pad(taps, (at, _LONGEST - 1 - at)) for at in range(_LONGEST)], 1)

    def along_rows(images: Tensor) -> Tensor:
        kept = images.shape[-1] - 10
        if kept <= _LONGEST:
            return images @ band[: kept + 10, :kept]
        # The matrix grows with the row, so long rows go in overlapping tiles, as ours do.
        blocks = functional.pad(images, (0, -kept % _TILE + _TILE - 10)).unflatten(-1, (-1, _TILE))
        tiles = torch.cat([blocks[..., :-1, :], blocks[..., 1:, :10]], -1)
        return (tiles @ band[: _TILE + 10, :_TILE]).flatten(-2)[..., :kept]

    def banded(images: Tensor) -> Tensor:
        return along_rows(along_rows(images).transpose(-1, -2))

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
