"""What every model offers. Fitting, meta-learning and the codec are written against this alone.

A represented video is decoder weights plus codes:

    frames --config.inputs--> inputs --encode--> codes --decode--> frames

Inputs and codes are pytrees whose leaves have one row per frame. Weights that only `encode`
needs live under the name "encoder". A model without them has its frames' times for codes. Weights
that many videos share, and that are neither fitted nor stored, live under "shared".
"""

import abc
import dataclasses
import math
import typing
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, Literal, NamedTuple, Self

import flax.linen as nn
import jax
import numpy as np
from flax import struct
from jax import Array

from jaxnerv.errors import InputError
from jaxnerv.layers.cpu.primitives import CONVOLVE, DEPTHWISE

PyTree = Any
Size = tuple[int, int]  # width, height
ENCODER, SHARED = "encoder", "shared"


def frame_times(count: int) -> np.ndarray:
    """The times that NeRV and its like take as their input: index ÷ count.

    They are divided on the host, because devices round a quotient differently.

    Args:
        count: The frames in the video.

    Returns:
        (count,) float32 in [0, 1).

    Examples:
        >>> models.frame_times(4).tolist()
        [0.0, 0.25, 0.5, 0.75]
    """
    return (np.arange(count) / count).astype(np.float32)


@struct.dataclass
class Head:
    """One output that training scores, against the truth average-pooled by `scale`.

    Several heads make the spatial guidance of MetaNeRV's equations 3 and 4.

    Examples:
        >>> half = models.Head(jnp.zeros((1, 4, 4, 3)), scale=2)
        >>> losses.MSE.over_heads([half], jnp.ones((1, 8, 8, 3))).tolist()
        [1.0]
    """

    frames: Array
    """(time, height ÷ scale, width ÷ scale, 3), as floats in [0, 1]."""
    scale: int = struct.field(pytree_node=False, default=1)
    """How many times smaller than the picture its sides are."""
    weight: float = struct.field(pytree_node=False, default=1.0)
    """Of its loss, among the heads."""


class View(NamedTuple):
    """A picture of `size`, showing a (left, top, right, bottom) region of the unit square."""

    size: Size
    region: tuple[float, float, float, float] = (0.0, 0.0, 1.0, 1.0)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The y of each row's centre, and the x of each column's."""
        (width, height), (left, top, right, bottom) = self
        rows = top + (bottom - top) * (np.arange(height) + 0.5) / height
        columns = left + (right - left) * (np.arange(width) + 0.5) / width
        return rows.astype(np.float32), columns.astype(np.float32)


class Representation(nn.Module):
    """The base of every model's linen module. Calling one maps inputs to frames in [0, 1].

    A new model defines `heads`, and also `encode` if its codes are learned from the frames.

    Examples:
        >>> class Fade(models.Representation):
        ...     def heads(self, times):
        ...         return (models.Head(times[:, None, None, None] * jnp.ones((24, 32, 3))),)
        >>> Fade().apply({}, models.frame_times(4)).shape
        (4, 24, 32, 3)
    """

    def encode(self, inputs: PyTree) -> PyTree:
        """Codes for the given frames' inputs."""
        return inputs

    def heads(self, codes: PyTree) -> tuple[Head, ...]:
        """Every scored output, coarse to fine. The last is the picture."""
        raise NotImplementedError

    def decode(self, codes: PyTree) -> Array:
        """The (time, height, width, 3) frames that the codes stand for."""
        heads = self.heads(codes)
        if not (isinstance(heads, Sequence) and heads and hasattr(heads[-1], "frames")):
            name = type(self).__name__
            raise InputError(f"{name}.heads must return a tuple, such as (models.Head(frames),).")
        return heads[-1].frames

    def __call__(self, inputs: PyTree) -> Array:
        return self.decode(self.encode(inputs))


class CoordinateRepresentation(Representation):
    """A model of coordinates, which can draw its video at any size and between its frames."""

    config: Any

    def draw(self, codes: PyTree, view: View) -> Array:
        """That view of the frames that the codes stand for."""
        raise NotImplementedError

    def heads(self, codes: PyTree) -> tuple[Head, ...]:
        return (Head(self.draw(codes, View(self.config.size))),)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CheckedConfig:
    """Plain, hashable data that is checked when it is made."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        # Configs also come from files, so nothing about a field is taken on trust.
        own_class: Any = type(self)
        for field, kind in _field_types(own_class).items():
            if not _is_valid(value := getattr(self, field), kind):
                rule = f" It must be a positive {kind.__name__}." if kind in (int, float) else ""
                raise InputError(f"{self.name}: {value!r:.60} is no valid {field}.{rule}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelConfig(CheckedConfig, abc.ABC):
    """The base of the frozen, hashable settings of every model that is fitted to one video.

    A new model defines `build` and `solve`, and inherits the rest.

    Examples:
        >>> config = models.NeRVConfig.solve(size=(320, 240), params=100_000)
        >>> round(config.count_params(), -4)
        100000
    """

    takes_uint8: ClassVar[bool] = False
    """Whether `inputs` also takes uint8 frames, which spares a float copy of the clip."""
    pixel_cost: ClassVar[float] = 1.0
    """Roughly the work to train on a pixel, with NeRV's as 1. It plans the default epochs."""

    size: Size
    """Width and height of the frames. Any size will do: a model pads inside."""

    @abc.abstractmethod
    def build(self) -> Representation:
        """The linen module."""

    @classmethod
    @abc.abstractmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        """Picks the config that stores about so many values for such a video.

        Args:
            size: The (width, height) of its frames.
            params: The decoder's weights and all frames' codes together.
            frames: How many it has.
            **options: Fields to fix.
        """

    @property
    def most_strips(self) -> int:
        """Its large maps split evenly into so many upright strips, which a CPU's cores can share.

        With 1 they are not shared, which is faster unless our convolutions do most of the work.
        """
        return 1

    def inputs(self, frames: Any) -> PyTree:
        """What `encode` takes, from a whole clip's frames in [0, 1]. Nothing here is learned."""
        return frame_times(len(frames))

    def example_inputs(self, frames: int = 1) -> PyTree:
        """The inputs of black frames, for initialising and for working out shapes."""
        return self.inputs(np.broadcast_to(np.float32(0), (frames, self.size[1], self.size[0], 3)))

    def smooth_in_time(self, frames: int) -> Self:
        """The nearest config whose pictures change gradually between those of so many frames."""
        return self

    @property
    def shared_checksum(self) -> str | None:
        """Names the weights that belong under "shared", if the model has any."""
        return None

    def init(self, key: Array) -> PyTree:
        """Random weights, for `build().apply({"params": weights}, inputs)`."""
        return self.build().init(key, self.example_inputs())["params"]

    def weight_shapes(self) -> PyTree:
        """The weights' shapes and types, without allocating them."""
        return jax.eval_shape(lambda: self.init(jax.random.key(0)))

    def count_params(self) -> int:
        """The number of weights."""
        return count_values(self.weight_shapes())

    def has_convolutions(self) -> bool:
        """Whether it uses those of `jaxnerv.layers`."""
        traced = jax.make_jaxpr(self.build().apply)
        program = str(traced({"params": self.weight_shapes()}, self.example_inputs()))
        return CONVOLVE.name in program or DEPTHWISE.name in program

    def stored_shapes(self) -> tuple[PyTree, PyTree]:
        """Those of all the weights, and of one frame's codes: None if they are times."""

        def initialise(inputs: PyTree) -> PyTree:
            return self.build().init_with_output(jax.random.key(0), inputs, method=_codes_alone)

        codes, variables = jax.eval_shape(initialise, self.example_inputs())
        return variables["params"], codes if ENCODER in variables["params"] else None

    def count_stored(self, frames: int) -> int:
        """The values that a video of so many frames stores: the decoder's weights and the codes."""
        params, codes = self.stored_shapes()
        return count_values(decoder_weights(params)) + frames * count_values(codes)


def later_field(default: Any) -> Any:
    """A setting that released files lack. At its default, neither files nor digests have it."""
    return dataclasses.field(default=default, repr=False, metadata={"later": True})


def decoder_weights(params: PyTree) -> PyTree:
    """The weights that are stored."""
    return {name: branch for name, branch in params.items() if name not in (ENCODER, SHARED)}


def shared_weights(params: PyTree) -> PyTree:
    """The other weights that decoding needs; usually none."""
    return {name: branch for name, branch in params.items() if name == SHARED}


def count_values(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def _codes_alone(model: Representation, inputs: PyTree) -> PyTree:
    codes = model.encode(inputs)
    model.decode(codes)  # makes the decoder's weights
    return codes


@lru_cache
def _field_types(config: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(config)
    return {field.name: hints[field.name] for field in dataclasses.fields(config)}


def _is_valid(value: Any, kind: Any) -> bool:
    """Whether a value has its annotated type. Numbers must be positive, and tuples not empty."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        return value in parts
    if origin is tuple:
        if not isinstance(value, tuple) or not value:
            return False
        kinds = parts[:1] * len(value) if parts[-1] is Ellipsis else parts
        return len(kinds) == len(value) and all(map(_is_valid, value, kinds))
    if kind in (int, float):
        return isinstance(value, int | kind) and type(value) is not bool and 0 < value < math.inf
    return isinstance(value, kind)
