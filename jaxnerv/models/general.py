"""A model with no position in it, so that one learned start serves every size of frame.

A group of frames is held by feature grids with a cell for every 8×8 pixels: one grid for each
frame, and a key grid that all of them share along their motion.

    key grid --basis--> picture --motion--+
    frame's grid --basis-------------> replace --clean-up--> frame

The motion and the importance maps, which say how many channels each cell keeps, are the model's
inputs. They are worked out from the frames, and count among a video's values.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import Array, lax

from jaxnerv.errors import InputError
from jaxnerv.layers.block_matching import match_cells
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.linear import fan_in_uniform
from jaxnerv.layers.motion import CELL, compensate, from_cells, to_cells
from jaxnerv.layers.sampling import average_pool
from jaxnerv.models.contract import Head, ModelConfig, PyTree, Representation, Size
from jaxnerv.models.cosines import cosine_patches
from jaxnerv.models.importance import choose_depths, kept
from jaxnerv.models.stages import onto_canvas, shrink

GRIDS, DECODER = "grids", "decoder"
MEANS = 3
"""The channels for a cell's mean colour. Each frame keeps its own, and the key has none."""
_PATCH = 3 * CELL**2
_CONTRAST = 30  # brings a picture's detail to the size of the clean-up's weights
_BASIS_UNIT = 1 / 16  # a basis must move slowly, and this lets one learning rate suit all weights


class SideInformation(NamedTuple):
    """The model's inputs. Every leaf has one row per frame."""

    position: Array
    """Of the frame in its group."""
    motion: Array
    """Where each cell lies in the key."""
    depths: Array
    """How many channels each cell of the frame's grid keeps, after the means."""
    key_depths: Array
    """The same for the key grid, and so alike in every row."""
    key_gain: Array
    """1 ÷ √frames, which makes the key's best rate the same for a group of any length."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneralConfig(ModelConfig):
    """The model of the `general` start, whose weights hold no position and so suit any size.

    It represents one group of frames. A longer video is one such group after another.

    Examples:
        >>> config, start = jaxnerv.load_start("general").at_size((320, 240))
        >>> config.frames, config.cells
        (5, (30, 40))
    """

    name = "general"
    takes_uint8 = True

    frames: int = 5
    """The frames in a group."""
    share: float = 0.1
    """The most values that a group has, as a share of those in its frames."""
    channels: int = 80
    """The most values in a cell of a frame's own grid."""
    key_channels: int = 96
    """The most in a cell of the grid that the group shares."""
    width: int = 64
    """Of the clean-up's hidden layer."""
    all_heads: bool = False
    """Also score the picture at a half and a quarter of its size: MetaNeRV's spatial guidance."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (MEANS < self.channels <= _PATCH and self.key_channels <= _PATCH - MEANS):
            raise InputError(f"general: a cell has from {MEANS + 1} to {_PATCH} channels.")

    def build(self) -> Representation:
        return General(self)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        share = params / (3 * math.prod(size) * frames)
        return cls(size=size, frames=frames, share=share, **options)

    @property
    def cells(self) -> tuple[int, int]:
        """Rows and columns."""
        return shrink(self.size, CELL)[::-1]

    def inputs(self, frames: Any) -> SideInformation:
        budget = int(self.share * math.prod(frames.shape))
        return side_information(self, frames, len(frames), budget)

    def example_inputs(self, frames: int = 1) -> SideInformation:
        rows, depths = np.arange(frames), np.zeros((frames, *self.cells), np.int32)
        motion = np.zeros((*depths.shape, 2), np.float32)
        return SideInformation(*map(jnp.asarray, (rows, motion, depths, depths, rows * 0 + 1.0)))

    def empty_grids(self) -> PyTree:
        return {
            "frames": jnp.zeros((self.frames, *self.cells, self.channels), jnp.float32),
            "key": jnp.zeros((*self.cells, self.key_channels), jnp.float32),
        }

    def cosine_bases(self) -> tuple[np.ndarray, np.ndarray]:
        """The cosine transform from coarse to fine: for the frames' grids, and for the key."""
        patches = rearrange(cosine_patches(CELL), "n (c pixel) -> n (pixel c)", c=3)
        return patches[: self.channels], patches[MEANS:][: self.key_channels]

    def cosine_decoder(self, key: Array) -> PyTree:
        """The weights that invert that transform, with a clean-up that hardly acts yet."""
        drawn, (basis, key_basis) = self.init(key)[DECODER], self.cosine_bases()
        bases = {"basis": basis / _BASIS_UNIT, "key_basis": key_basis / _BASIS_UNIT}
        return drawn | bases | {"contract": drawn["contract"] / 100}

    def fixed_values(self, frames: Any) -> Any:
        """Those of a group that no importance map chooses: means, maps and motion."""
        return math.prod(self.cells) * (MEANS * frames + (frames + 1) + 2 * (frames - 1))

    def count_values(self, side: SideInformation, frames: int) -> int:
        """All the numbers that a group of so many frames is drawn from, the decoder aside."""
        chosen = np.sum(np.asarray(side.depths[:frames])) + np.sum(np.asarray(side.key_depths[0]))
        return int(self.fixed_values(frames) + chosen)


@partial(jax.jit, static_argnums=0)
def side_information(
    config: GeneralConfig, frames: Array, count: Array | int, budget: Array | int
) -> SideInformation:
    """For a group's first `count` frames, within `budget` values. Any other frames are filler.

    The maps are chosen for the cosine transform, which a learned decoder stays close to.
    """
    rows, columns = config.cells
    pictures = onto_canvas(frames, (CELL * columns, CELL * rows)) - 0.5
    index, middle = jnp.arange(len(frames)), count // 2
    red, green, blue = jnp.unstack(fence(pictures), axis=-1)
    grey = fence((red + green + blue) / 3)  # ten times as fast as a mean
    others = index[:-1] + (index[:-1] >= middle)
    motion = jnp.zeros((len(frames), rows, columns, 2))
    if len(frames) > 1:
        motion = motion.at[others].set(match_cells(grey[middle], grey[others]))

    (basis, key_basis), gain = config.cosine_bases(), (index < count) / jnp.sqrt(count)
    cells = _as_cells(lax.collapse(pictures, -2)) * (index < count)[:, None, None, None]
    draw_key = partial(_moved_key, basis=key_basis, motion=motion, gain=gain)
    # The means are so large that any share of them would swamp the key.
    detail = cells - _mapped(_mapped(cells, basis[:MEANS].T), basis[:MEANS])
    (key,) = jax.linear_transpose(draw_key, config.empty_grids()["key"])(detail)
    left = _mapped(cells - draw_key(key), basis[MEANS:].T)
    depths, key_depths = choose_depths([left, key], budget - config.fixed_values(count))
    return SideInformation(index, motion, depths, jnp.broadcast_to(key_depths, depths.shape), gain)


class General(Representation):
    config: GeneralConfig

    @nn.compact
    def heads(self, codes: SideInformation) -> tuple[Head, ...]:
        config = self.config
        grids = self.param(GRIDS, lambda _: config.empty_grids())
        own = jnp.asarray(grids["frames"])[codes.position]
        frames = Decoder(config, name=DECODER)(own, grids["key"], codes)
        frames = frames[:, : config.size[1], : config.size[0]]
        coarse = (Head(average_pool(frames, x), x) for x in (4, 2) if config.all_heads)
        return (*coarse, Head(frames))


class Decoder(nn.Module):
    config: GeneralConfig

    @nn.compact
    def __call__(self, own: Array, key: Array, side: SideInformation) -> Array:
        def kernel(name: str, fan_in: int, width: int, unit: float = 1) -> Array:
            return unit * self.param(name, fan_in_uniform, (fan_in, width), fan_in * unit**2)

        config, half = self.config, CELL // 2
        basis = kernel("basis", config.channels, _PATCH, _BASIS_UNIT)
        key_basis = kernel("key_basis", config.key_channels, _PATCH, _BASIS_UNIT)
        moved = _moved_key(
            kept(key, side.key_depths[0]), basis=key_basis, motion=side.motion, gain=side.key_gain
        )
        # A frame's channels replace the key's, so a step on one grid does not undo the other's.
        cells = moved + _mapped(kept(own - _mapped(moved, basis.T), MEANS + side.depths), basis)
        rows = _as_rows(fence(cells))

        # The clean-up's cells straddle the corners of the grids' own, where the seams are.
        margins = [(0, 0), (half, half), (3 * half, 3 * half)]
        seams = _as_cells(lax.pad(rows, 0.0, [(-low, -high, 0) for low, high in margins]))
        # With no bias, and blind to the mean colour, it treats faint and strong detail alike.
        expand = kernel("expand", _PATCH, config.width).reshape(CELL**2, 3, -1)
        hidden = _mapped(seams, _CONTRAST * lax.collapse(expand - expand.mean(0), 0, 2))
        change = _mapped(jax.nn.relu(hidden), kernel("contract", config.width, _PATCH) / _CONTRAST)
        return _as_pictures(fence(rows + jnp.pad(_as_rows(change), margins) + 0.5))


def _moved_key(key: Array, *, basis: Any, motion: Array, gain: Array) -> Array:
    picture = _as_pictures(_as_rows(_mapped(key, basis)))
    return lax.collapse(fence(compensate(picture, motion)), -2) * gain[:, None, None, None]


def _mapped(cells: Array, kernel: Any) -> Array:
    # A GPU's default would drop to 10 bits of mantissa, which is coarser than the errors here.
    rows = jnp.matmul(lax.collapse(cells, 0, -1), kernel, precision="highest")
    return rows.reshape(*cells.shape[:-1], kernel.shape[1])


def _as_rows(cells: Array) -> Array:
    """Pictures with their last two axes joined: loops over three channels are not vectorised."""
    return fence(lax.collapse(from_cells(cells.reshape(*cells.shape[:-1], CELL, 3 * CELL)), -2))


def _as_cells(rows: Array) -> Array:
    return fence(lax.collapse(to_cells(_as_pictures(fence(rows))), -2))


def _as_pictures(rows: Array) -> Array:
    return rearrange(rows, "... (w c) -> ... w c", c=3)
