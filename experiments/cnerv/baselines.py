"""The baselines of CNeRV's table 8 that the package lacks. All have ConvAE's encoder."""

import dataclasses
import math
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array

from jaxnerv.layers.blocks import centres
from jaxnerv.layers.cpu.functions import sine
from jaxnerv.layers.linear import Affine, Dense
from jaxnerv.learn import Clip, Recipe
from jaxnerv.learn.constraints import Constraints
from jaxnerv.learn.meta import LossFn
from jaxnerv.models import ConvAEConfig, Head, ModelConfig
from jaxnerv.models.cnerv import ConvAE, StridedEncoder
from jaxnerv.models.contract import Size
from jaxnerv.models.sizing import fit_budget
from jaxnerv.models.stages import onto_canvas

_FIRST_LOG_VARIANCE = -6.0  # so that noise does not drown the first embeddings


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConvVAEConfig(ConvAEConfig):
    """Only `VariationalRecipe` trains it as a variational autoencoder. It stores the means."""

    name = "convvae"

    def build(self) -> "ConvVAE":
        return ConvVAE(self)


class ConvVAE(ConvAE):
    def setup(self) -> None:
        doubled = dataclasses.replace(self.config, embedding_width=2 * self.config.embedding_width)
        self.encoder = StridedEncoder(doubled)

    def posterior(self, inputs: Array) -> tuple[Array, Array]:
        """The mean and the logarithm of the variance."""
        both = self.encoder(2 * onto_canvas(inputs, self.config.canvas) - 1)
        mean, log_variance = jnp.split(both, 2, -1)
        return mean, log_variance + _FIRST_LOG_VARIANCE

    def encode(self, inputs: Array) -> Array:
        return self.posterior(inputs)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class VariationalRecipe(Recipe):
    """With the logarithm of the MSE, this is the evidence bound at its best pixel variance.

    So it has no weight to tune. It does not train for pruning or rounding.
    """

    def objective(self, config: ModelConfig, constraints: Constraints, key: Array) -> LossFn:
        def mean_loss(params: Any, clip: Clip) -> Array:
            apply: Any = config.build().bind({"params": params})
            mean, log_variance = apply.posterior(clip.inputs)
            codes = mean + jnp.exp(log_variance / 2) * jax.random.normal(key, mean.shape)
            error = clip.total_loss(self.loss, apply.heads(codes)) / clip.frame_weights().sum()
            return error + 2 * divergence(mean, log_variance) / clip.frames.size

        return mean_loss


def divergence(mean: Array, log_variance: Array) -> Array:
    """Kullback and Leibler's, of these Gaussians from standard ones."""
    return (jnp.square(mean) + jnp.exp(log_variance) - 1 - log_variance).sum() / 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class FieldConfig(ConvAEConfig):
    """A perceptron from a block's embedding, and a place in that block, to one colour."""

    hidden: tuple[int, ...]
    frequency: float = 4.0
    """About how many turns its first waves make across a block."""

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        encoder: Any = vars(ConvAEConfig.solve(size=size, params=params, frames=frames))

        def make(width: int, fine: int) -> Any:
            return cls(**encoder | {"hidden": (width, width, fine)} | options)

        return fit_budget(make, params=params, frames=frames)

    def places(self) -> np.ndarray:
        """(y, x) in [−½, ½] for each pixel of a block."""
        width, height = np.floor_divide(self.canvas, self.blocks)
        return np.stack(np.meshgrid(centres(height), centres(width), indexing="ij"), -1) - 0.5


@dataclasses.dataclass(frozen=True, kw_only=True)
class FFNConfig(FieldConfig):
    """Random Fourier features (Tancik et al., 2020), joined with the embedding."""

    name = "ffn"

    waves: int = 32

    def build(self) -> "FFN":
        return FFN(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MLFConfig(FieldConfig):
    """Modulated local functions (Mehta et al., 2021): the embedding sets each sine's amplitude."""

    name = "mlf"

    def build(self) -> "MLF":
        return MLF(self)


class _Field(ConvAE):
    config: Any

    def _features(self, codes: Array) -> Array:
        """From (time, down, across, 1, 1, L) to (time, down, across, y, x, channel)."""
        raise NotImplementedError

    @nn.compact
    def heads(self, codes: Array) -> tuple[Head, ...]:
        colours = Dense(3, name="head")(self._features(codes[:, :, :, None, None])) + 0.5
        return (self.config.cropped(rearrange(colours, "t m n y x c -> t (m y) (n x) c")),)


class FFN(_Field):
    @nn.nowrap
    def _features(self, codes: Array) -> Array:
        config, (first, *rest) = self.config, self.config.hidden
        # NumPy promises that this generator's numbers never change.
        turns = np.random.RandomState(0).normal(0, config.frequency, (2, config.waves))
        phases = 2 * np.pi * config.places() @ turns
        waves: Any = np.concatenate([np.cos(phases), np.sin(phases)], -1, dtype=np.float32)
        x = Dense(first, name="waves")(waves) + Dense(first, use_bias=False, name="code")(codes)
        for at, width in enumerate(rest):
            x = Dense(width, name=f"layer_{at}")(jax.nn.relu(x))
        return jax.nn.relu(x)


class MLF(_Field):
    @nn.nowrap
    def _features(self, codes: Array) -> Array:
        x: Any = np.float32(2 * np.pi * self.config.frequency) * self.config.places()
        given = codes
        for at, width in enumerate(self.config.hidden):
            # From 1, so that the first waves are SIREN's.
            amplitudes = jax.nn.relu(1 + Dense(width, name=f"modulator_{at}")(given))
            layer = Affine(x.shape[-1], width, gain=math.sqrt(6 if at else 2), name=f"layer_{at}")
            x, given = amplitudes * sine(layer()(x)), jnp.concatenate([amplitudes, codes], -1)
        return x
