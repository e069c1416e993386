"""CNeRV (Chen et al., 2022), and ConvAE, the paper's baseline with a deep encoder.

Both give each block of a frame a short embedding, and decode block-wise and then image-wise.
"""

import dataclasses
import math
from typing import Any, Self

import chex
import flax.linen as nn
import numpy as np
from einops import rearrange
from jax import Array

from jaxnerv.layers.activations import gelu, unit_tanh
from jaxnerv.layers.blocks import centres
from jaxnerv.layers.linear import Conv, Dense, Downsample
from jaxnerv.layers.upsampling import ColourHead, shuffle
from jaxnerv.models.contract import Head, Representation, Size
from jaxnerv.models.sizing import fit_budget, halving_widths, pick_strides
from jaxnerv.models.stages import EmbeddingConfig, onto_canvas, shrink, up_patches

_BLOCKS = 8
_EMBEDDING_GAIN = 32  # means of waves are so small that the bias would drown them
_EMBEDDING_SHARE = 0.25  # of a solved model's values, at most


@dataclasses.dataclass(frozen=True, kw_only=True)
class BlockwiseConfig(EmbeddingConfig):
    """The decoder that the two models share."""

    blocks: Size = (4, 2)
    """Across and down: the paper's N and M."""
    embedding_width: int = 60
    """The paper's L: the values for each block."""

    @property
    def cube(self) -> Size:
        """The cells of the seed map that one block decodes to."""
        (columns, rows), (across, down) = self.seed_size, self.blocks
        return -(-columns // across), -(-rows // down)

    @property
    def canvas(self) -> Size:
        factor = math.prod(self.strides)
        return self.blocks[0] * self.cube[0] * factor, self.blocks[1] * self.cube[1] * factor

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        strides = options.pop("strides", None) or pick_strides(size, seed_cells=144)
        blocks = options.pop("blocks", None) or _pick_blocks(shrink(size, math.prod(strides)))
        length = min(max(int(_EMBEDDING_SHARE * params / frames / math.prod(blocks)), 2), 60)

        def make(width: int, fine: int) -> Any:
            floor = min(max(width, 4), 96)
            first, *rest = halving_widths(2 * width, stages=len(strides), floor=floor)
            solved: dict[str, Any] = {
                "embedding_width": length,
                "seed_width": width,
                "widths": (first + fine - width, *rest),
            }
            return cls(size=size, strides=strides, blocks=blocks, **solved | options)

        return fit_budget(make, params=params, frames=frames)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CNeRVConfig(BlockwiseConfig):
    """CNeRV (Chen et al., 2022) embeds each block of a frame by fixed cosines and one linear layer.

    That is the paper's equation 2, and it also serves unseen frames. The defaults are the paper's.

    Examples:
        >>> config = models.PRESETS["cnerv-m"]
        >>> config.inputs(np.zeros((1, 480, 960, 3), np.float32)).shape
        (1, 2, 4, 675)
    """

    name = "cnerv"
    takes_uint8 = False

    base: float = 1.15
    """b in equation 2."""
    frequencies: int = 15
    """P and Q."""

    def build(self) -> "CNeRV":
        return CNeRV(self)

    def inputs(self, frames: Any) -> Any:
        """Equation 2 for each block, divided by its area: (time, down, across, (c p q))."""
        across, down = self.blocks
        rows = _cosines(self, frames.shape[1], self.canvas[1], down)
        columns = _cosines(self, frames.shape[2], self.canvas[0], across)
        # Plain operators leave NumPy frames on the host.
        sums = rows @ rearrange(frames, "t h w c -> t c h w") @ columns.T
        return rearrange(sums, "t c (m q) (n p) -> t m n (c p q)", m=down, n=across)

    def example_inputs(self, frames: int = 1) -> Any:
        return np.broadcast_to(np.float32(0), (frames, *self.blocks[::-1], 3 * self.frequencies**2))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConvAEConfig(BlockwiseConfig):
    """A convolutional autoencoder with CNeRV's embedding. Its encoder mirrors its decoder.

    It is a baseline of CNeRV's table 8.

    Examples:
        >>> models.PRESETS["convae-m"].blocks
        (4, 2)
    """

    name = "convae"
    pixel_cost = 1.5

    def build(self) -> "ConvAE":
        return ConvAE(self)


class _Blockwise(Representation):
    """Codes are (time, down, across, L)."""

    config: BlockwiseConfig

    @nn.compact
    def heads(self, codes: Array) -> tuple[Head, ...]:
        chex.assert_rank(codes, 4)
        config, (columns, rows) = self.config, self.config.cube
        cubes = gelu(Dense(rows * columns * config.seed_width, name="seed")(codes))
        patches = rearrange(cubes, "t m n (i j c) -> t m n i j c", i=rows, j=columns)
        for stage in range(len(config.strides)):
            patches = up_patches(config, stage, shuffle(patches))
        return (config.cropped(shuffle(unit_tanh(ColourHead(name="head")(patches)))),)


class CNeRV(_Blockwise):
    """Its encoder is one linear layer over the content-adaptive embedding."""

    def setup(self) -> None:
        self.encoder = Dense(self.config.embedding_width)

    def encode(self, inputs: Array) -> Array:
        return self.encoder(_EMBEDDING_GAIN * inputs)


class StridedEncoder(nn.Module):
    """From a canvas in [−1, 1] to an embedding of each block."""

    config: BlockwiseConfig

    @nn.compact
    def __call__(self, features: Array) -> Array:
        config, (columns, rows) = self.config, self.config.cube
        widths = (config.seed_width, *config.widths)
        for stage, stride in reversed(list(enumerate(config.strides))):
            features = gelu(Downsample(widths[stage + 1], stride, name=f"down_{stage}")(features))
            features = gelu(Conv(widths[stage], name=f"conv_{stage}")(features))
        cubes = rearrange(features, "t (m i) (n j) c -> t m n (i j c)", i=rows, j=columns)
        return Dense(config.embedding_width, name="embedding")(cubes)


class ConvAE(_Blockwise):
    """Its inputs are the frames."""

    def setup(self) -> None:
        self.encoder = StridedEncoder(self.config)

    def encode(self, inputs: Array) -> Array:
        return self.encoder(2 * onto_canvas(inputs, self.config.canvas) - 1)


def _cosines(config: CNeRVConfig, side: int, canvas: int, blocks: int) -> np.ndarray:
    """From one axis's pixels to every block's means of cos(bᵖπx) × pixel; the edge repeats."""
    length = canvas // blocks
    waves = np.cos(np.pi * np.outer(config.base ** np.arange(config.frequencies), centres(length)))
    matrix = np.kron(np.eye(blocks), waves / length)
    matrix[:, side - 1] += matrix[:, side:].sum(1)
    return matrix[:, :side].astype(np.float32)


def _pick_blocks(seed: Size) -> Size:
    """About eight square blocks, which cover the seed map with little to spare."""

    def cost(blocks: Size) -> float:
        cube = [-(-cells // count) for cells, count in zip(seed, blocks, strict=True)]
        padding = math.prod(cube) * math.prod(blocks) / math.prod(seed)
        shape, count = cube[0] / cube[1], math.prod(blocks) / _BLOCKS
        return abs(math.log(count)) + abs(math.log(shape)) / 2 + 4 * math.log(padding)

    return min(((x, y) for x in range(1, _BLOCKS + 1) for y in range(1, _BLOCKS + 1)), key=cost)


def _paper(width: int) -> dict[str, Any]:
    return {"size": (960, 480), "strides": (2,) * 4, "widths": (width,) * 4, "seed_width": width}


# The paper gives 620 for its 64M model. The other widths are those that reach its 32M and 97M,
# and 68M for ConvAE with its encoder.
PRESETS = {
    "cnerv-s": CNeRVConfig(**_paper(427)),
    "cnerv-m": CNeRVConfig(**_paper(620)),
    "cnerv-l": CNeRVConfig(**_paper(775)),
    "convae-m": ConvAEConfig(**_paper(525)),
}
