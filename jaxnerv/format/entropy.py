"""Codes signed integers by their histogram: coder 0 of the file format.

A value is a token, which goes through rANS, and `shift` raw low bits. A larger shift makes the
table shorter and the model coarser, so each tensor takes the shift that costs it least. Zero keeps
a token to itself, since pruning makes it far commoner than its neighbours.
"""

import struct
from typing import NamedTuple

import numpy as np

from jaxnerv.format import rans

LARGEST = 65535
"""The largest magnitude."""

_MOST_SHIFT = 16
_MOST_TOKENS = 4096
_PREAMBLE = struct.Struct("<BiH")  # shift, first token, number of tokens
_BYTE = np.arange(256)
# What a byte of the table stands for: a float with four bits each of exponent and mantissa.
WEIGHTS = np.where(_BYTE < 16, _BYTE, (16 + _BYTE % 16) << np.maximum(_BYTE // 16 - 1, 0))


class _Model(NamedTuple):
    size: float
    shift: int
    first_token: int
    table: np.ndarray
    lanes: int


def encode(values: np.ndarray) -> bytes:
    """One or more integers of magnitude up to LARGEST, in C order."""
    values = values.ravel().astype(np.int32)
    model = _best_model(values)
    symbols = _tokens(values, model.shift) - model.first_token
    low = (np.abs(values[values != 0]) - 1).astype(np.uint16)
    planes = [np.packbits(low >> plane & 1) for plane in range(model.shift)]
    return b"".join(
        [
            _PREAMBLE.pack(model.shift, model.first_token, len(model.table)),
            model.table.tobytes(),
            rans.encode(symbols, frequencies_of(model.table), lanes=model.lanes),
            *(plane.tobytes() for plane in planes),
        ]
    )


def coded_size(values: np.ndarray) -> float:
    """The length of `encode(values)` to within a few bytes, at a fraction of the work."""
    return _best_model(values.ravel()).size


def decode(data: bytes, *, count: int) -> np.ndarray:
    """The inverse of `encode`, flat.

    Raises:
        ValueError: If `data` is not what `encode` wrote for `count` values.
    """
    if len(data) < _PREAMBLE.size:
        raise ValueError("a tensor is cut short")
    shift, first_token, length = _PREAMBLE.unpack_from(data)
    table = np.frombuffer(data[_PREAMBLE.size : _PREAMBLE.size + length], np.uint8)
    reach = max(-first_token, first_token + length - 1)
    if shift > _MOST_SHIFT or reach << shift > LARGEST + 1:
        raise ValueError("a tensor's values are out of range")
    if len(table) != length or length > _MOST_TOKENS or not table.any():
        raise ValueError("a tensor's table is not valid")
    data = data[_PREAMBLE.size + length :]
    values, used = rans.decode(data, frequencies_of(table), count=count)
    values += first_token

    nonzero = values != 0
    tokens = values[nonzero]
    plane_bytes = -(-len(tokens) // 8)
    if len(data) != used + shift * plane_bytes:
        raise ValueError("a tensor has the wrong length")
    magnitudes = ((np.abs(tokens) - 1) << shift) + 1
    for plane in range(shift):
        bits = np.frombuffer(data, np.uint8, plane_bytes, used + plane * plane_bytes)
        magnitudes += np.unpackbits(bits, count=len(tokens)).astype(np.int32) << plane
    values[nonzero] = np.sign(tokens) * magnitudes
    return values


def _tokens(values: np.ndarray, shift: int) -> np.ndarray:
    return np.sign(values) * ((np.abs(values) + (1 << shift) - 1) >> shift)


def _best_model(values: np.ndarray) -> _Model:
    least, most = int(values.min()), int(values.max())
    if max(-least, most) > LARGEST:
        raise ValueError(f"Magnitudes go up to {LARGEST}, not {max(-least, most)}.")
    histogram = np.bincount(values - least)
    (present,) = histogram.nonzero()
    nonzero = np.count_nonzero(values)

    models = []
    for shift in range(max(-least, most).bit_length() + 1):
        tokens = _tokens(present + least, shift)
        if tokens[-1] - tokens[0] >= _MOST_TOKENS:
            continue
        counts = np.bincount(tokens - tokens[0], histogram[present])
        table = table_for(counts)
        coded = -counts @ np.log2(np.maximum(frequencies_of(table), 1) / rans.TOTAL) / 8
        lanes = rans.lane_count(len(values), coded)
        # A lane's last state holds about one byte of the message.
        overhead = _PREAMBLE.size + len(table) + 2 + lanes * (rans.STATE_BYTES - 1)
        size = overhead + coded + shift * -(-nonzero // 8)
        models.append(_Model(size, shift, int(tokens[0]), table, lanes))
    return min(models, key=lambda model: model.size)


def table_for(counts: np.ndarray) -> np.ndarray:
    return nearest_bytes(counts * min(1, WEIGHTS[-1] / counts.max()))


def nearest_bytes(weights: np.ndarray) -> np.ndarray:
    """The bytes that stand for about these weights. Only zero becomes zero."""
    nearest = np.searchsorted((WEIGHTS[:-1] + WEIGHTS[1:]) / 2, weights)
    return np.maximum(nearest, weights > 0).astype(np.uint8)


def frequencies_of(table: np.ndarray) -> np.ndarray:
    weights = WEIGHTS[table]
    spare = rans.TOTAL - np.count_nonzero(weights)
    frequencies = (weights > 0) + weights * spare // weights.sum()
    frequencies[weights.argmax()] += rans.TOTAL - frequencies.sum()
    return frequencies
