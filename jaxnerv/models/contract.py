"""What every model offers. Fitting, meta-learning and the codec are written against this alone.

A represented video is decoder weights plus codes:

    frames --config.inputs--> inputs --encode--> codes --decode--> frames

Inputs and codes are pytrees whose leaves have one row per frame. Weights that only `encode`
needs live under the name "encoder". A model without them has its frames' times for codes.
"""

import abc
import dataclasses
import math
import typing
from functools import lru_cache
from typing import Any, ClassVar, Literal, Self

import flax.linen as nn
import jax
import numpy as np
from flax import struct
from jax import Array

from jaxnerv.errors import InputError

PyTree = Any
Size = tuple[int, int]  # width, height


def frame_times(count: int) -> np.ndarray:
    """Index ÷ count. Divided on the host, because devices round a quotient differently."""
    return (np.arange(count) / count).astype(np.float32)


@struct.dataclass
class Head:
    """One output that training scores, against the truth average-pooled by `scale`."""

    frames: Array
    scale: int = struct.field(pytree_node=False, default=1)


class Representation(nn.Module):
    """Base of all models. Calling one maps inputs to frames in [0, 1]."""

    def encode(self, inputs: PyTree) -> PyTree:
        """Codes for the given frames' inputs."""
        return inputs

    def heads(self, codes: PyTree) -> tuple[Head, ...]:
        """Every scored output, coarse to fine. The last is the picture."""
        raise NotImplementedError

    def decode(self, codes: PyTree) -> Array:
        """The (time, height, width, 3) frames that the codes stand for."""
        return self.heads(codes)[-1].frames

    def __call__(self, inputs: PyTree) -> Array:
        return self.decode(self.encode(inputs))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelConfig(abc.ABC):
    """Base of all configs: plain, hashable data that is checked when it is made."""

    name: ClassVar[str]

    size: Size
    """Width and height of the frames. Any size will do: a model pads inside."""

    def __post_init__(self) -> None:
        # Configs also come from files, so nothing about a field is taken on trust.
        for field, kind in _field_types(type(self)).items():
            if not _is_valid(getattr(self, field), kind):
                raise InputError(f"{self.name}: {getattr(self, field)!r:.60} is no valid {field}.")

    @abc.abstractmethod
    def build(self) -> Representation:
        """The linen module."""

    @classmethod
    @abc.abstractmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        """The config that stores about `params` values for such a clip; `options` fix fields."""

    def inputs(self, frames: Any) -> PyTree:
        """What `encode` takes, from a whole clip's frames in [0, 1]. Nothing here is learned."""
        return frame_times(len(frames))

    def example_inputs(self, frames: int = 1) -> PyTree:
        """The inputs of black frames, for initialising and for working out shapes."""
        return self.inputs(np.broadcast_to(np.float32(0), (frames, self.size[1], self.size[0], 3)))

    def init(self, key: Array) -> PyTree:
        """Random weights, for `build().apply({"params": weights}, inputs)`."""
        return self.build().init(key, self.example_inputs())["params"]

    def weight_shapes(self) -> PyTree:
        """The weights' shapes and types, without allocating them."""
        return jax.eval_shape(lambda: self.init(jax.random.key(0)))

    def count_params(self) -> int:
        """The number of weights."""
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.weight_shapes()))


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
