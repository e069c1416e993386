"""E-NeRV (Li et al., 2022): NeRV with a seed map made from separate codes of space and time."""

import dataclasses
from functools import partial
from typing import Any, Self

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange
from jax import Array

from jaxnerv.layers.activations import ACTIVATIONS
from jaxnerv.layers.attention import TransformerBlock
from jaxnerv.layers.encodings import positional_encoding
from jaxnerv.layers.linear import Conv, Dense
from jaxnerv.layers.norms import instance_norm
from jaxnerv.layers.upsampling import ColourHead, Upsample, as_patches, shuffle
from jaxnerv.models.contract import Head, Representation, Size, frame_times
from jaxnerv.models.sizing import fit_budget, halving_widths, pick_strides
from jaxnerv.models.stages import StagedConfig


@dataclasses.dataclass(frozen=True, kw_only=True)
class ENeRVConfig(StagedConfig):
    """E-NeRV (Li et al., 2022), the network of the MetaNeRV paper. The defaults are the authors'.

    It makes NeRV's seed map by attention between positions and the time, with far fewer weights.

    Examples:
        >>> models.PRESETS["enerv-12.5m"].token_width
        256
    """

    name = "enerv"

    stem: int = 512
    """Hidden width of the time MLP."""
    token_width: int = 256
    """Channels of each position's token."""
    feed_forward: int = 128
    """Hidden width of the attention blocks' MLPs."""
    attention_heads: int = 8
    """Heads of the block that fuses space and time. The spatial block has one."""
    head_width: int = 64
    """Channels of one attention head."""
    style_width: int = 128
    """Width of the second time MLP, which scales and shifts each stage's input."""

    def build(self) -> "ENeRV":
        return ENeRV(self)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        # Attention is quadratic in the seed map's cells, so E-NeRV starts smaller than NeRV.
        strides = options.pop("strides", None) or pick_strides(size, seed_cells=24)

        def make(width: int, fine: int) -> Any:
            floor = min(max(width // 3, 4), 96)
            solved: dict[str, Any] = {
                "seed_width": width,
                "widths": halving_widths(max(width, 4), stages=len(strides), floor=floor),
                "levels": 40,
                "stem": 2 * fine,
                "token_width": width,
                "feed_forward": 2 * fine,
                "head_width": min(max(width // 4, 2), 64),
                "style_width": min(width, 128),
            }
            return cls(size=size, strides=strides, **solved | options)

        return fit_budget(make, params=params)


class ENeRV(Representation):
    """Maps frame times in [0, 1), of shape (time,), to frames."""

    config: ENeRVConfig

    @nn.compact
    def heads(self, codes: Array) -> tuple[Head, ...]:
        chex.assert_rank(codes, 1)
        config, activate = self.config, ACTIVATIONS[self.config.activation]
        time = positional_encoding(codes, base=config.base, levels=config.levels)
        features = self._seed_map(time)
        style = self._mlp(time, "style", config.style_width, config.style_width)

        heads = []
        for stage, (stride, width) in enumerate(zip(config.strides, config.widths, strict=True)):
            terms = activate(Dense(2 * features.shape[-1], name=f"modulate_{stage}")(style))
            scale, shift = rearrange(terms, "t (term c) -> term t 1 1 c", term=2)
            features = instance_norm(features) * scale + shift
            if stage == 0:  # through a bottleneck, since a large stride multiplies the weights
                narrow = max(min(config.seed_width, width) // 4, 1)
                features = shuffle(Upsample(narrow, stride, name="stage_0")(features))
                features = as_patches(Conv(width, name="widen")(features))
            else:
                features = Upsample(width, stride, name=f"stage_{stage}")(features)
            features = activate(features)
            if config.has_head(stage):
                colours = ColourHead(name=f"head_{stage}")(features)
                heads.append(config.head(stage, shuffle(jax.nn.sigmoid(colours))))
            features = shuffle(features)
        return tuple(heads)

    @nn.nowrap
    def _seed_map(self, time: Array) -> Array:
        config = self.config
        columns, rows = config.seed_size
        # In JAX, so that tracing a config from a file allocates nothing, whatever its size.
        cells = jnp.stack(jnp.meshgrid(frame_times(rows), frame_times(columns), indexing="ij"), -1)
        space = positional_encoding(cells, base=config.base, levels=config.levels)
        space = rearrange(space, "h w pair c -> (h w) (pair c)")

        block = partial(
            TransformerBlock, head_width=config.head_width, feed_forward=config.feed_forward
        )
        space = block(heads=1, name="spatial")(self._mlp(space, "space", config.token_width))
        time = self._mlp(time, "time", config.stem, config.token_width)
        tokens = block(heads=config.attention_heads, name="fusion")(space * time[:, None])
        seed = self._mlp(tokens, "seed", config.seed_width)
        return rearrange(seed, "t (h w) c -> t h w c", h=rows)

    @nn.nowrap
    def _mlp(self, features: Array, name: str, *widths: int) -> Array:
        for layer, width in enumerate(widths):
            features = Dense(width, name=f"{name}_{layer}")(features)
            features = ACTIVATIONS[self.config.activation](features)
        return features


_PAPER = ENeRVConfig(
    size=(320, 240),
    strides=(5, 2, 2, 2, 2),
    widths=halving_widths(3 * 196, stages=5, floor=96),
    seed_width=196,
)
# As a value of --model, "enerv" is the model at any size, so the preset needs another name too.
PRESETS = {"enerv-12.5m": _PAPER, "enerv": _PAPER}
