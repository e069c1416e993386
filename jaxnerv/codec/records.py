"""A segment's bytes: one record for each quantised tensor."""

import math
import struct
from collections.abc import Iterable

import numpy as np

from jaxnerv.codec import entropy
from jaxnerv.codec.quantise import Quantised

_PREAMBLE = struct.Struct("<BBI")  # coder, kind of steps, bytes of coded levels
_HISTOGRAM_CODER = 0
_ONE_STEP, _STEP_PER_CHANNEL = 0, 1
_LARGEST_STEP = 2.0**100  # keeps every value finite


def pack(tensors: Iterable[Quantised]) -> bytes:
    """The records, end to end."""
    records = []
    for tensor in tensors:
        steps, coded = _stored_steps(tensor), entropy.encode(tensor.levels)
        kind = _ONE_STEP if len(steps) == 1 else _STEP_PER_CHANNEL
        records += [_PREAMBLE.pack(_HISTOGRAM_CODER, kind, len(coded)), steps.tobytes(), coded]
    return b"".join(records)


def packed_size(tensors: Iterable[Quantised]) -> float:
    """About the length of `pack(tensors)`, for searching."""
    return sum(
        _PREAMBLE.size + _stored_steps(x).nbytes + entropy.coded_size(x.levels) for x in tensors
    )


def unpack(data: bytes, shapes: Iterable[tuple[int, ...]]) -> list[Quantised]:
    """The inverse of `pack`.

    Raises:
        ValueError: If `data` does not hold exactly such tensors.
    """
    tensors, position = [], 0

    def take(length: int) -> bytes:
        nonlocal position
        position += length
        if position > len(data):
            raise ValueError("a tensor is cut short")
        return data[position - length : position]

    for shape in shapes:
        coder, kind, length = _PREAMBLE.unpack(take(_PREAMBLE.size))
        if coder != _HISTOGRAM_CODER or kind not in (_ONE_STEP, _STEP_PER_CHANNEL):
            raise ValueError("a tensor has an unknown coding")
        step_shape = shape[-1:] if kind == _STEP_PER_CHANNEL else ()
        halves = np.frombuffer(take(2 * math.prod(step_shape)), "<u2")
        step = (halves.astype(np.uint32) << 16).view(np.float32).reshape(step_shape)
        if not np.all((step > 0) & (step <= _LARGEST_STEP)):
            raise ValueError("a quantisation step is out of range")
        levels = entropy.decode(take(length), count=math.prod(shape))
        tensors.append(Quantised(levels.reshape(shape), step))
    if position != len(data):
        raise ValueError("bytes follow the last tensor")
    return tensors


def _stored_steps(tensor: Quantised) -> np.ndarray:
    """The steps as bfloat16; one if they are all alike."""
    halves = (np.atleast_1d(tensor.step).astype(np.float32).view(np.uint32) >> 16).astype("<u2")
    return halves[:1] if np.all(halves == halves[0]) else halves
