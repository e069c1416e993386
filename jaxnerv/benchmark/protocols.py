"""The conditions under which each paper measures. They are plain data."""

import dataclasses
import math
import numbers
from typing import Literal, get_args

import numpy as np

from jaxnerv.benchmark.masks import Mask
from jaxnerv.errors import InputError
from jaxnerv.learn import RECIPES, Recipe
from jaxnerv.losses import L1_SSIM, LOG_MSE, MSE, Loss
from jaxnerv.methods.options import Compression, Training
from jaxnerv.models.contract import ModelConfig, Size
from jaxnerv.models.hinerv import HiNeRVConfig

LOSSES = {
    "mse": MSE,
    "log-mse": LOG_MSE,
    "l1": Loss(l1=1.0),
    "l1-ssim": L1_SSIM,
    "l1-ms-ssim": RECIPES["hinerv"].loss,
}
WIDE_CROPS = {(1280, 720): (1280, 640), (1920, 1080): (1920, 960)}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Protocol:
    """One network is fitted to each whole clip. Change a part with `dataclasses.replace`.

    Attributes:
        crop: The (width, height) to keep of each frame's middle. "wide" keeps 1280×640 of 720p
            and 1920×960 of 1080p.
        resize: The (width, height), or the longer side, after that.
        params: The sizes, in stored values, of the models that are no presets.
        encoder_width: The channels of HNeRV's and DNeRV's encoders. None lets them follow the size.
        recipe: The loss, optimiser and schedule. None gives each model that of `encode`.
        loss: In place of the recipe's.
        rate: In place of the recipe's peak learning rate.
        batch: The frames in a step.
        epochs: Passes over the frames, before any compression. The last may be a part of one.
        hold_out: One frame in this many is never a target, and is scored apart.
        mask: What is hidden from the encoder when the masked scores are taken.
        mask_training: Whether it is also hidden throughout training.
        prune: The share of the weights that is removed.
        prune_epochs: The passes that follow the pruning.
        bits: The depth of the stored weights.
        code_bits: That of the codes, if it differs.
        per_channel: Whether each channel has a step of its own, and not each tensor.
        qat_epochs: Passes that train the quantised network, at a tenth of the rate.
        seed: For the first weights and the order of frames.
        bfloat16: Whether training convolves in bfloat16. Scores and files stay float32.

    Examples:
        >>> benchmark.Protocol(epochs=100, hold_out=5).seen(frames=5).tolist()
        [True, True, False, True, True]
    """

    crop: Size | Literal["wide"] | None = None
    resize: Size | int | None = None
    params: tuple[int, ...] = (100_000,)
    encoder_width: int | None = None
    recipe: Recipe | None = None
    loss: Loss | None = None
    rate: float | None = None
    batch: int = 1
    epochs: float = 30
    hold_out: int | None = None
    mask: Mask | None = None
    mask_training: bool = False
    prune: float = 0.0
    prune_epochs: int = 0
    bits: int = 8
    code_bits: int | None = None
    per_channel: bool = False
    qat_epochs: int = 0
    seed: int = 0
    bfloat16: bool = False

    def __post_init__(self) -> None:
        Training(seed=self.seed)
        Compression(bits=self.bits, code_bits=self.code_bits, prune=self.prune)
        least = {"batch": 1, "hold_out": 2, "prune_epochs": 0, "qat_epochs": 0, "encoder_width": 1}
        for name, bound in least.items():
            x = getattr(self, name)
            if x is not None and not (isinstance(x, numbers.Integral) and int(x) >= bound):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} must be a whole number from {bound}, not {x!r}.")
        for name, x in (("epochs", self.epochs), ("rate", 1 if self.rate is None else self.rate)):
            if not (isinstance(x, numbers.Real) and 0 < float(x) < math.inf):
                raise InputError(f"--{name} must be a positive number, not {x!r}.")
        if isinstance(self.crop, str) and self.crop != "wide":
            raise InputError(f"A crop is (width, height) or 'wide', not {self.crop!r}.")
        if not self.params:
            raise InputError("--params needs at least one size, such as 0.35M.")
        if self.mask not in (None, *get_args(Mask)):
            raise InputError(f"--mask is one of {', '.join(get_args(Mask))}, not {self.mask!r}.")
        if self.mask_training and not self.mask:
            raise InputError("--mask-training needs a --mask.")

    @property
    def compression(self) -> Compression:
        return Compression(
            bits=self.bits, code_bits=self.code_bits, per_channel=self.per_channel, prune=self.prune
        )

    def recipe_for(self, config: ModelConfig) -> Recipe:
        recipe = (
            self.recipe or RECIPES["hinerv-muon" if isinstance(config, HiNeRVConfig) else "muon"]
        )
        return dataclasses.replace(
            recipe,
            loss=self.loss or recipe.loss,
            rate=self.rate or recipe.rate,
            bfloat16=self.bfloat16 or recipe.bfloat16,
        )

    def seen(self, frames: int) -> np.ndarray:
        """Which frames are targets. Of each run of `hold_out`, the middle one is not."""
        if not self.hold_out:
            return np.ones(frames, bool)
        return np.arange(frames) % self.hold_out != self.hold_out // 2


PROTOCOLS = {
    "brief": Protocol(),
    "nerv": Protocol(
        params=(3_200_000,), recipe=RECIPES["nerv"], epochs=1200, prune=0.4, prune_epochs=50
    ),
    "hnerv": Protocol(
        crop="wide",
        params=(3_000_000,),
        encoder_width=64,
        recipe=RECIPES["hnerv"],
        batch=2,
        epochs=300,
        code_bits=6,
    ),
    "dnerv": Protocol(
        crop="wide", params=(3_000_000,), encoder_width=64, recipe=RECIPES["dnerv"], epochs=300
    ),
    "cnerv": Protocol(
        crop="wide",
        resize=(960, 480),
        params=(64_000_000,),
        recipe=RECIPES["nerv"],
        epochs=300,
        hold_out=5,
        code_bits=6,
    ),
    "hinerv": Protocol(
        params=(3_200_000,),
        recipe=RECIPES["hinerv"],
        epochs=300,
        prune=0.15,
        prune_epochs=60,
        bits=6,
        qat_epochs=30,
    ),
}
"""The papers' conditions, by the names that `jaxnerv benchmark --protocol` takes.

Examples:
    >>> benchmark.PROTOCOLS["hnerv"].epochs
    300
"""
