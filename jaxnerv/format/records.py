"""A segment's bytes: one record for each quantised tensor."""

import io
import math
import struct
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from jaxnerv.format import entropy
from jaxnerv.format.quantise import Quantised

_PREAMBLE = struct.Struct("<BBI")  # coder, kind of steps, bytes of coded levels
_HISTOGRAM_CODER = 0
_ONE_STEP, _STEP_PER_CHANNEL, _STEPS_ALONG_AXES = 0, 1, 2
_LARGEST_STEP = 2.0**100  # keeps every value finite


def pack(tensors: Iterable[Quantised]) -> bytes:
    """The records, end to end."""
    records = []
    for tensor in tensors:
        (kind, steps), coded = _fewest_steps(tensor), entropy.encode(tensor.levels)
        records += [_PREAMBLE.pack(_HISTOGRAM_CODER, kind, len(coded)), steps, coded]
    return b"".join(records)


def packed_size(tensors: Iterable[Quantised]) -> float:
    """About the length of `pack(tensors)`, for searching."""
    return sum(
        _PREAMBLE.size + len(_fewest_steps(x)[1]) + entropy.coded_size(x.levels) for x in tensors
    )


def unpack(
    data: bytes, shapes: Iterable[tuple[int, ...]], *, axis_steps: bool = False
) -> list[Quantised]:
    """The inverse of `pack`. `axis_steps` is whether the file has that feature.

    Raises:
        ValueError: If `data` does not hold exactly such tensors.
    """
    tensors, stream = [], io.BytesIO(data)
    take = partial(take_exactly, stream)
    for shape in shapes:
        coder, kind, length = _PREAMBLE.unpack(take(_PREAMBLE.size))
        if coder != _HISTOGRAM_CODER or kind > (
            _STEPS_ALONG_AXES if axis_steps else _STEP_PER_CHANNEL
        ):
            raise ValueError("a tensor has an unknown coding")
        step = read_steps(take, _shape_of_steps(kind, shape, take))
        levels = entropy.decode(take(length), count=math.prod(shape))
        tensors.append(Quantised(levels.reshape(shape), step))
    if stream.read(1):
        raise ValueError("bytes follow the last tensor")
    return tensors


def take_exactly(stream: io.BytesIO, length: int) -> bytes:
    if len(taken := stream.read(length)) < length:
        raise ValueError("a tensor is cut short")
    return taken


def stored_steps(step: np.ndarray) -> np.ndarray:
    """As bfloat16."""
    return (np.atleast_1d(step).astype(np.float32).view(np.uint32) >> 16).astype("<u2")


def read_steps(take: Callable[[int], bytes], shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `stored_steps`, from a function that gives the next so many bytes."""
    halves = np.frombuffer(take(2 * math.prod(shape)), "<u2")
    step = (halves.astype(np.uint32) << 16).view(np.float32).reshape(shape)
    if not np.all((step > 0) & (step <= _LARGEST_STEP)):
        raise ValueError("a quantisation step is out of range")
    return step


def _fewest_steps(tensor: Quantised) -> tuple[int, bytes]:
    """The plainest kind that holds the steps, and their bytes."""
    halves = stored_steps(tensor.step)
    if np.all(halves == halves.flat[0]):
        return _ONE_STEP, halves.ravel()[:1].tobytes()
    if halves.size == halves.shape[-1]:
        return _STEP_PER_CHANNEL, halves.tobytes()
    axes = sum(1 << axis for axis, length in enumerate(halves.shape) if length > 1)
    return _STEPS_ALONG_AXES, bytes([axes]) + halves.tobytes()


def _shape_of_steps(
    kind: int, shape: tuple[int, ...], take: Callable[[int], bytes]
) -> tuple[int, ...]:
    if kind != _STEPS_ALONG_AXES:
        return shape[-1:] if kind == _STEP_PER_CHANNEL else ()
    (axes,) = take(1)
    if axes >> len(shape):
        raise ValueError("a tensor has steps along an axis that it lacks")
    return tuple(length if axes >> axis & 1 else 1 for axis, length in enumerate(shape))
