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
_ONE_STEP, _STEP_PER_CHANNEL = 0, 1
_LARGEST_STEP = 2.0**100  # keeps every value finite


def pack(tensors: Iterable[Quantised]) -> bytes:
    """The records, end to end."""
    records = []
    for tensor in tensors:
        steps, coded = _fewest_steps(tensor), entropy.encode(tensor.levels)
        kind = _ONE_STEP if len(steps) == 1 else _STEP_PER_CHANNEL
        records += [_PREAMBLE.pack(_HISTOGRAM_CODER, kind, len(coded)), steps.tobytes(), coded]
    return b"".join(records)


def packed_size(tensors: Iterable[Quantised]) -> float:
    """About the length of `pack(tensors)`, for searching."""
    return sum(
        _PREAMBLE.size + _fewest_steps(x).nbytes + entropy.coded_size(x.levels) for x in tensors
    )


def unpack(data: bytes, shapes: Iterable[tuple[int, ...]]) -> list[Quantised]:
    """The inverse of `pack`.

    Raises:
        ValueError: If `data` does not hold exactly such tensors.
    """
    tensors, stream = [], io.BytesIO(data)
    take = partial(take_exactly, stream)
    for shape in shapes:
        coder, kind, length = _PREAMBLE.unpack(take(_PREAMBLE.size))
        if coder != _HISTOGRAM_CODER or kind not in (_ONE_STEP, _STEP_PER_CHANNEL):
            raise ValueError("a tensor has an unknown coding")
        step = read_steps(take, shape[-1:] if kind == _STEP_PER_CHANNEL else ())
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


def _fewest_steps(tensor: Quantised) -> np.ndarray:
    """One if they are all alike."""
    halves = stored_steps(tensor.step)
    return halves[:1] if np.all(halves == halves[0]) else halves
