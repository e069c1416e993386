"""Interleaved rANS (Duda, 2013; Giesen, 2014) in integer NumPy.

Symbol i belongs to lane i mod `lanes`. All lanes take a step at once, which is what makes NumPy
fast enough, and share one stream of 16-bit words. docs/file-format.md has the scalar form.
"""

import struct

import numpy as np

TOTAL = 1 << 16
"""What the frequencies sum to."""
LONGEST_LANE = 16384
"""Symbols. It bounds the decoder's loop, and how many symbols a few bytes can claim."""
STATE_BYTES = 5

_LEAST_STATE = 1 << 24
_STATE_SHIFTS = 8 * np.arange(STATE_BYTES)
_LANE_COUNT = struct.Struct("<H")


def lane_count(symbols: int, coded_bytes: float) -> int:
    """Lanes buy speed with bytes: as many as cost 0.3% of the size, or 0.7% to keep them short."""
    wanted = max(coded_bytes / 1500, min(coded_bytes / 600, symbols / 4096))
    return max(-(-symbols // LONGEST_LANE), min(int(wanted), 4096), 1)


def encode(symbols: np.ndarray, frequencies: np.ndarray, *, lanes: int) -> bytes:
    """Codes indices into `frequencies`, which sum to TOTAL and are positive where used."""
    starts = np.cumsum(frequencies) - frequencies
    states = np.full(lanes, _LEAST_STATE, np.int64)
    words = []
    for first in reversed(range(0, len(symbols), lanes)):
        row = symbols[first : first + lanes]
        state, frequency = states[: len(row)], frequencies[row]
        (full,) = (state >> 24 >= frequency).nonzero()
        spilling = state[full]
        words.append(spilling)
        state[full] = spilling >> 16
        quotient, remainder = np.divmod(state, frequency)
        state[:] = (quotient << 16) + remainder + starts[row]
    state_bytes = (states[:, None] >> _STATE_SHIFTS).astype(np.uint8)
    stream = np.concatenate(words[::-1]).astype("<u2")
    return _LANE_COUNT.pack(lanes) + state_bytes.tobytes() + stream.tobytes()


def decode(data: bytes, frequencies: np.ndarray, *, count: int) -> tuple[np.ndarray, int]:
    """The `count` symbols at the start of `data`, and the bytes that they took.

    Raises:
        ValueError: If `data` is not what `encode` wrote.
    """
    lanes = int.from_bytes(data[: _LANE_COUNT.size], "little")
    if not lanes <= count <= lanes * LONGEST_LANE:
        raise ValueError("a wrong number of lanes")
    words_at = _LANE_COUNT.size + lanes * STATE_BYTES
    if words_at > len(data):
        raise ValueError("the coder's states are cut short")
    state_bytes = np.frombuffer(data[_LANE_COUNT.size : words_at], np.uint8).reshape(lanes, -1)
    states = (state_bytes.astype(np.int64) << _STATE_SHIFTS).sum(1)
    words = np.frombuffer(data, "<u2", (len(data) - words_at) // 2, words_at)

    symbol_of = np.repeat(np.arange(len(frequencies), dtype=np.int32), frequencies)
    frequency_of = frequencies[symbol_of]
    offset_of = np.arange(TOTAL) - (np.cumsum(frequencies) - frequencies)[symbol_of]
    slots = np.empty(count, np.uint16)
    read = 0
    for first in range(0, count, lanes):
        state = states[: count - first]
        slots[first : first + lanes] = slot = state & 0xFFFF
        state[:] = frequency_of[slot] * (state >> 16) + offset_of[slot]
        (low,) = (state < _LEAST_STATE).nonzero()
        if read + len(low) > len(words):
            raise ValueError("the coder's words are cut short")
        state[low] = state[low] << 16 | words[read : read + len(low)]
        read += len(low)
    if np.any(states != _LEAST_STATE):
        raise ValueError("the coder does not end where it began")
    return symbol_of[slots], words_at + 2 * read
