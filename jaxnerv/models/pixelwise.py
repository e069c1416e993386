"""NeRV's pixel-wise baselines: a perceptron from (t, y, x) to one colour."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnerv.errors import InputError
from jaxnerv.layers.blocks import over_grid
from jaxnerv.layers.cpu.functions import sine
from jaxnerv.layers.encodings import positional_encoding
from jaxnerv.layers.linear import Affine
from jaxnerv.models.contract import CoordinateRepresentation, ModelConfig, Size, View
from jaxnerv.models.sizing import fit_budget

_BLOCK = 1 << 14
_MOST_LEVELS = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class PixelwiseConfig(ModelConfig):
    """What the two share."""

    takes_uint8 = True

    widths: tuple[int, ...]
    """Of the hidden layers."""

    @property
    def pixel_cost(self) -> float:  # type: ignore[override]
        return 1 + sum(x * x for x in self.widths) / 5000

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        def make(width: int, fine: int) -> Any:
            return cls(size=size, **{"widths": (width, width, fine)} | options)

        return fit_budget(make, params=params)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SIRENConfig(PixelwiseConfig):
    """SIREN (Sitzmann et al., 2020) maps a pixel's place and time to its colour, through sines.

    It is a baseline of NeRV's table 2, and can be drawn at any size and time.

    Examples:
        >>> models.SIRENConfig(size=(32, 24), widths=(16,)).count_params()
        115
    """

    name = "siren"

    frequency: float = 30.0
    """ω₀, on the first layer. The later layers' is folded into their weights."""

    def build(self) -> "SIREN":
        return SIREN(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NeRFConfig(PixelwiseConfig):
    """The same map by a positional encoding and ReLU, as in NeRF (Mildenhall et al., 2020).

    It is a baseline of NeRV's table 2, and can be drawn at any size and time.

    Examples:
        >>> len(models.NeRFConfig.solve(size=(320, 240), params=50_000, frames=60).widths)
        3
    """

    name = "nerf"

    levels: int = 8
    """Octaves of y and x."""
    time_levels: int = 6
    """Octaves of time."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if max(self.levels, self.time_levels) > _MOST_LEVELS:
            raise InputError(f"nerf: use at most {_MOST_LEVELS} levels.")

    def build(self) -> "NeRF":
        return NeRF(self)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        # The finest wave has a period of two to four pixels, or frames.
        octaves = {"levels": max(size).bit_length(), "time_levels": frames.bit_length()}
        octaves = {name: min(count, _MOST_LEVELS) for name, count in octaves.items()}
        return super().solve(size=size, params=params, frames=frames, **octaves | options)

    def smooth_in_time(self, frames: int) -> Self:
        levels = min(self.time_levels, max(frames.bit_length() - 1, 1))
        return dataclasses.replace(self, time_levels=levels)


class _Pixelwise(CoordinateRepresentation):
    config: Any

    def _features(self, points: Array) -> Array:
        raise NotImplementedError

    def _activate(self, x: Array) -> Array:
        raise NotImplementedError

    def _gain(self, layer: int) -> float:
        return math.sqrt(6)

    @nn.compact
    def draw(self, codes: Array, view: View) -> Array:
        chex.assert_rank(codes, 1)
        fan_in = jax.eval_shape(self._features, jnp.zeros((1, 3), jnp.float32)).shape[-1]
        layers: list[Callable[[Array], Array]] = []
        for index, width in enumerate(self.config.widths):
            layers.append(Affine(fan_in, width, gain=self._gain(index), name=f"layer_{index}")())
            fan_in = width
        head = Affine(fan_in, 3, name="head")()

        def field(points: Array) -> Array:
            features = self._features(points)
            for layer in layers:
                features = self._activate(layer(features))
            return head(features) + 0.5

        return over_grid(field, (codes, *view.coordinates()), block=_BLOCK)


class SIREN(_Pixelwise):
    """Maps frame times in [0, 1), of shape (time,), to frames."""

    @nn.nowrap
    def _features(self, points: Array) -> Array:
        return self.config.frequency * (2 * points - 1)

    @nn.nowrap
    def _activate(self, x: Array) -> Array:
        return sine(x)

    def _gain(self, layer: int) -> float:
        return math.sqrt(6 if layer else 1 / 3)  # the first starts within ±1 ÷ fan-in


class NeRF(_Pixelwise):
    """Maps frame times in [0, 1), of shape (time,), to frames."""

    @nn.nowrap
    def _features(self, points: Array) -> Array:
        time = positional_encoding(points[:, 0], base=2, levels=self.config.time_levels)
        space = positional_encoding(points[:, 1:], base=2, levels=self.config.levels)
        return jnp.concatenate([time, lax.collapse(space, 1)], -1)

    @nn.nowrap
    def _activate(self, x: Array) -> Array:
        return jax.nn.relu(x)


# Three hidden layers that reach the sizes of NeRV's table 2: 3.2M, 6.4M and 12.7M.
_WIDTHS = {"s": 1260, "m": 1780, "l": 2510}
PRESETS = {
    f"{kind.name}-{label}": kind(size=(1280, 720), widths=(width,) * 3, **options)
    for kind, options in ((SIRENConfig, {}), (NeRFConfig, {"levels": 11, "time_levels": 8}))
    for label, width in _WIDTHS.items()
}
