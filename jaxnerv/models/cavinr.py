"""CAVINR: a transformer turns a clip into tokens, and every pixel's coordinates attend to them.

Points are (t, y, x) in [0, 1], with pixels and frames at the centres of their cells.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, Self

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.errors import InputError
from jaxnerv.layers.attention import PreNormBlock, join_heads, split_heads
from jaxnerv.layers.blocks import centres, in_blocks, over_grid
from jaxnerv.layers.colour import rgb_to_yuv, yuv_to_rgb
from jaxnerv.layers.cpu.functions import sine
from jaxnerv.layers.linear import Affine, Dense
from jaxnerv.layers.norms import LayerNorm
from jaxnerv.models.contract import Size, later_field
from jaxnerv.models.hypernetwork import ClipConfig, Hypernetwork, HypernetworkConfig, Tokenizer

Field = Callable[[Array], Array]
"""From (point, 3) coordinates to (point, 3) RGB."""

_YUV_SHARES = (0.6, 0.2, 0.2)
_MOST_DEPTH = 64
_ANR_THRESHOLD = 0.0015 * 256  # divided by the number of tokens


@dataclasses.dataclass(frozen=True, kw_only=True)
class DecoderConfig(ClipConfig):
    """The shared decoder's settings. The defaults are the paper's."""

    name = "cavinr"

    tokens: int = 384
    """How many a clip has."""
    token_width: int = 72
    """The values in each."""
    hidden: int = 72
    """The decoder's width. Tokens of another width are mapped to it."""
    query_heads: int = 3
    """The heads of the decoder's attention."""
    query_width: int = 64
    """Of one head."""
    frequencies: int = 12
    """k in equation 5."""
    axis_adaptive: bool = True
    """Equation 8: four times as many frequencies for each side as for time."""
    space_sigma: float = 512.0
    """The highest frequency, in half turns across the clip."""
    time_sigma: float = 8.0
    """The same along time."""
    colour: Literal["yuv", "rgb"] = "yuv"
    """The space that the networks work in."""
    temperature: float = 0.4
    """Of the decoder's attention; 1 for none."""
    attention: Literal["softmax", "threshold"] = "softmax"
    """`threshold` is ANR's equation 11."""
    block_queries: bool = True
    """Whether to draw a block of pixels at a time, which saves memory."""
    block: int = 64
    """M: a block has M² pixels."""
    anchored: bool = False
    """Ties each token to one cell of `anchors`. It is not in the paper, and learns far sooner."""
    anchors: tuple[int, int, int] = (1, 1, 1)
    """Cells along time, height and width."""
    mlp_depth: int = later_field(2)
    """The layers of equation 10."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.anchored and math.prod(self.anchors) != self.tokens:
            raise InputError(f"cavinr: {self.tokens} tokens cannot have {self.anchors} anchors.")
        if self.frequencies < 3:
            raise InputError("cavinr: use at least 3 frequencies.")
        if self.mlp_depth > _MOST_DEPTH:
            raise InputError(f"cavinr: use an MLP of at most {_MOST_DEPTH} layers.")

    @property
    def block_pixels(self) -> int | None:
        return self.block**2 if self.block_queries else None


@dataclasses.dataclass(frozen=True, kw_only=True)
class CAVINRConfig(DecoderConfig, HypernetworkConfig):
    """CAVINR encodes a clip to tokens in one pass, and draws a pixel by attending to them.

    The encoder is the paper's equation 4, and the decoder its equations 5 to 12. Table 3's
    switches are `colour`, `block_queries`, `tokenizer`, `axis_adaptive` and `temperature`.

    Examples:
        >>> models.CAVINRConfig().values == 384 * 72
        True
    """

    tokenizer: Literal["convolution", "unfold"] = "convolution"
    """How patches are embedded. The two are one linear map."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.anchored and self.anchors != self.patch_grid:
            raise InputError(f"cavinr: the anchors must be the patches, {self.patch_grid}.")

    def build(self) -> "CAVINR":
        return CAVINR(self)

    @property
    def values(self) -> int:
        return self.tokens * self.token_width

    def with_frames(self, frames: int) -> Self:
        """The highest frequency in time follows the frames, as do tokens that have anchors."""
        sigma = self.time_sigma * frames / self.clip_frames
        return self._reshaped(clip_frames=frames, time_sigma=sigma)

    def with_size(self, size: Size) -> Self:
        """The highest frequency in space follows the longer side, and anchored tokens the area."""
        sigma = self.space_sigma * max(size) / max(self.clip_size)
        return self._reshaped(clip_size=size, space_sigma=sigma)

    def _reshaped(self, **changes: Any) -> Self:
        model = dataclasses.replace(self, anchored=False, **changes)
        if not self.anchored:
            return model
        grid = model.patch_grid
        return dataclasses.replace(model, anchored=True, anchors=grid, tokens=math.prod(grid))


def coordinate_features(points: Array, config: DecoderConfig) -> Array:
    """Equations 5 to 8: the cosines and then the sines of y, x and t at geometric frequencies."""
    k, sigma = config.frequencies, config.space_sigma
    space = time = np.geomspace(1, sigma, k)
    if config.axis_adaptive:
        space, time = np.geomspace(1, sigma, 4 * k // 3), np.geomspace(1, config.time_sigma, k // 3)
    t, y, x = jnp.split(points, 3, -1)
    space, time = space.astype(np.float32), time.astype(np.float32)
    return cosines_and_sines(jnp.concatenate([y * space, x * space, t * time], -1))


def cosines_and_sines(half_turns: Array) -> Array:
    """Of π times these, joined along the last axis."""
    phases = np.float32(math.pi) * (half_turns - 2 * jnp.round(half_turns / 2))
    return sine(jnp.concatenate([phases + math.pi / 2, phases], -1))


class Encoder(nn.Module):
    """Equation 4: learned queries gather the patches into tokens."""

    config: CAVINRConfig

    @nn.compact
    def __call__(self, clip: Array) -> Array:
        config = self.config
        shares: tuple[float, ...] = (1.0,)
        if config.colour == "yuv":
            clip, shares = rgb_to_yuv(clip), _YUV_SHARES
        patches = Tokenizer(config, config.tokenizer, shares, name="tokenizer")(clip)
        tokens = self.param("queries", nn.initializers.normal(0.1), (config.tokens, config.width))
        if config.anchored:
            tokens += patches
        for layer in range(config.layers):
            sizes = config.heads, config.head_width, config.feed_forward
            tokens = PreNormBlock(*sizes, name=f"layer_{layer}")(tokens, patches)
        return Dense(config.token_width, name="tokens")(LayerNorm(name="norm")(tokens))


class Decoder(nn.Module):
    """Equations 9 to 12. Keys and values are computed here, once; the field serves any points."""

    config: DecoderConfig

    @nn.compact
    def __call__(self, tokens: Array) -> Field:
        config, heads = self.config, self.config.query_heads
        chex.assert_shape(tokens, (config.tokens, config.token_width))
        inner = heads * config.query_width
        # The gain and offset are the same for every clip, so they are not stored with the tokens.
        tokens *= self.param("gain", nn.initializers.ones, tokens.shape)
        if config.token_width != config.hidden:
            tokens = Dense(config.hidden, use_bias=False, name="lift")(tokens)
        spread = 0.1 if config.anchored else 1.0  # without anchors, offsets tell tokens apart
        tokens += self.param("offset", nn.initializers.normal(spread), tokens.shape)
        keys = split_heads(Dense(inner, use_bias=False, name="key")(tokens), heads)
        values = split_heads(Dense(inner, use_bias=False, name="value")(tokens), heads)
        keys /= config.temperature * math.sqrt(config.query_width)
        if config.anchored:
            keys = jnp.concatenate([keys, self._anchor_keys()], -1)

        features = coordinate_features(jnp.zeros(3, jnp.float32), config).size
        query = Affine(features, inner, use_bias=False, name="query")()
        project = Affine(inner, config.hidden, name="project")()
        names = (f"refine_{x}" if x else "refine" for x in range(config.mlp_depth - 1))
        layers = [Affine(config.hidden, config.hidden, name=x)() for x in names]
        colour = Affine(config.hidden, 3, name="colour")()

        def field(points: Array) -> Array:
            queries = split_heads(query(coordinate_features(points, config)), heads)
            if config.anchored:
                place = jnp.concatenate([points - 0.5, jnp.ones_like(points[:, :1])], 1)
                queries = jnp.concatenate([queries, jnp.stack([place] * heads)], -1)
            weights = jax.nn.softmax(queries @ keys.swapaxes(1, 2))
            if config.attention == "threshold":
                weights = jax.nn.relu(weights - _ANR_THRESHOLD / config.tokens)
                weights /= weights.sum(-1, keepdims=True)
            hidden = project(join_heads(weights @ values))
            for refine in layers:
                hidden = jax.nn.silu(refine(hidden))
            colours = colour(hidden) + 0.5
            return yuv_to_rgb(colours) if config.colour == "yuv" else colours

        return field

    def _anchor_keys(self) -> Array:
        """Keys whose product with (point − ½, 1) is a Gaussian bump around each token's cell.

        Each head learns its own shift and sharpness, in cells. The point's own square is left out
        of the exponent: it is the same for all tokens, so the softmax would cancel it.
        """
        cells, shape = np.array(self.config.anchors, np.float32), (self.config.query_heads, 1, 3)
        middles = np.stack(np.meshgrid(*map(centres, self.config.anchors), indexing="ij"), -1)
        shift = self.param("shift", nn.initializers.normal(0.3), shape)
        sharpness = 2 * jnp.exp(self.param("log_sharpness", nn.initializers.normal(0.5), shape))
        peaks = (middles.reshape(-1, 3) - 0.5) * cells + shift
        constant = -(sharpness * peaks**2).sum(-1, keepdims=True)
        return jnp.concatenate([2 * sharpness * peaks * cells, constant], -1)


class CAVINR(Hypernetwork):
    """Besides the clip's own pixels, it draws any others."""

    config: CAVINRConfig

    def setup(self) -> None:
        self.encoder, self.decoder = Encoder(self.config), Decoder(self.config)

    def encode(self, clip: Array) -> Array:
        chex.assert_shape(clip, (self.config.clip_frames, *self.config.clip_size[::-1], 3))
        return self.encoder(clip)

    def decode(self, tokens: Array, shape: tuple[int, int, int] | None = None) -> Array:
        """The clip at its own (frames, height, width), or at any other."""
        shape = shape or (self.config.clip_frames, *self.config.clip_size[::-1])
        axes = tuple(map(centres, shape))
        return over_grid(self.decoder(tokens), axes, block=self.config.block_pixels)

    def query(self, tokens: Array, points: Array) -> Array:
        """The colours at (point, 3) coordinates."""
        chex.assert_shape(points, (None, 3))
        field, points = self.decoder(tokens), jnp.asarray(points)
        return in_blocks(lambda x: field(points[x]), len(points), block=self.config.block_pixels)


def as_anr(config: CAVINRConfig) -> CAVINRConfig:
    """ANR (Zhang et al., 2024) at the same size: none of table 3's parts, and a threshold."""
    return dataclasses.replace(
        config,
        colour="rgb",
        block_queries=False,
        tokenizer="unfold",
        axis_adaptive=False,
        temperature=1.0,
        attention="threshold",
    )


PRESETS = {
    "s": CAVINRConfig(),
    "m": CAVINRConfig(tokens=512),
    "l": CAVINRConfig(tokens=768),
    "small": CAVINRConfig(
        clip_size=(16, 16),
        patch=4,
        patch_frames=2,
        width=64,
        layers=1,
        heads=2,
        head_width=16,
        feed_forward=96,
        tokens=32,
        token_width=8,
        hidden=48,
        query_heads=8,
        query_width=8,
        frequencies=6,
        space_sigma=16.0,
        time_sigma=4.0,
        block=32,
        anchored=True,
        anchors=(2, 4, 4),
    ),
}
