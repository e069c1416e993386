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
CARRIED_BYTES = 3

_LEAST_STATE = 1 << 24
_LANE_COUNT = struct.Struct("<H")


def lane_count(symbols: int, coded_bytes: float) -> int:
    """Lanes buy speed with bytes: as many as cost 0.3% of the size, or 0.7% to keep them short."""
    wanted = max(coded_bytes / 1500, min(coded_bytes / 600, symbols / 4096))
    return max(-(-symbols // LONGEST_LANE), min(int(wanted), 4096), 1)


def encode(
    symbols: np.ndarray,
    frequencies: np.ndarray,
    *,
    lanes: int,
    tables: np.ndarray | None = None,
    cargo: bytes = b"",
) -> bytes:
    """Codes indices into `frequencies`, which sum to TOTAL and are positive where used.

    Args:
        tables: For each symbol, its row of `frequencies`, if that has several.
        cargo: Up to CARRIED_BYTES a lane, which cost nothing and come out after the last symbol.
    """
    starts = (np.cumsum(frequencies, -1) - frequencies).ravel()
    if tables is not None:
        symbols = tables.astype(np.int32) * frequencies.shape[1] + symbols
    frequencies = frequencies.ravel()
    states = _LEAST_STATE + _from_bytes(cargo.ljust(CARRIED_BYTES * lanes, b"\0"), lanes)
    words = [states[:0]]
    for first in reversed(range(0, len(symbols), lanes)):
        row = symbols[first : first + lanes]
        state, frequency = states[: len(row)], frequencies[row]
        (full,) = (state >> 24 >= frequency).nonzero()
        spilling = state[full]
        words.append(spilling)
        state[full] = spilling >> 16
        quotient, remainder = np.divmod(state, frequency)
        state[:] = (quotient << 16) + remainder + starts[row]
    stream = np.concatenate(words[::-1]).astype("<u2")
    return _LANE_COUNT.pack(lanes) + _to_bytes(states, STATE_BYTES) + stream.tobytes()


def decode(data: bytes, frequencies: np.ndarray, *, count: int) -> tuple[np.ndarray, int]:
    """The `count` symbols at the start of `data`, and the bytes that they took.

    Raises:
        ValueError: If `data` is not what `encode` wrote.
    """
    if int.from_bytes(data[: _LANE_COUNT.size], "little") > count:
        raise ValueError("a wrong number of lanes")
    decoder = Decoder(data, frequencies[None])
    symbols = decoder.read(np.zeros(count, np.uint8))
    cargo, used = decoder.finish()
    if any(cargo):
        raise ValueError("the coder does not end where it began")
    return symbols, used


class Decoder:
    """Gives the symbols in runs, so that each run's tables can depend on the runs before it.

    Raises:
        ValueError: If the data is not what `encode` wrote.
    """

    def __init__(self, data: bytes, frequencies: np.ndarray) -> None:
        lanes = int.from_bytes(data[: _LANE_COUNT.size], "little")
        self._words_at = _LANE_COUNT.size + lanes * STATE_BYTES
        if not lanes:
            raise ValueError("a wrong number of lanes")
        if self._words_at > len(data):
            raise ValueError("the coder's states are cut short")
        self._states = _from_bytes(data[_LANE_COUNT.size : self._words_at], lanes)
        self._words = np.frombuffer(data, "<u2", (len(data) - self._words_at) // 2, self._words_at)
        self._symbols, self._frequencies = frequencies.shape[1], frequencies.ravel()
        self._starts = (np.cumsum(frequencies, 1) - frequencies).ravel()
        self._entry_of = np.repeat(np.arange(frequencies.size, dtype=np.int16), self._frequencies)
        self._symbols_read = self._words_read = 0

    def read(self, tables: np.ndarray) -> np.ndarray:
        """The next symbols, each from its row of the frequencies."""
        lanes, count, read = len(self._states), len(tables), self._words_read
        if self._symbols_read + count > lanes * LONGEST_LANE:
            raise ValueError("a wrong number of lanes")
        entries, bases = np.empty(count, np.int32), tables.astype(np.int64) * TOTAL
        for row_start in range(-(self._symbols_read % lanes), count, lanes):
            first, end = max(row_start, 0), min(row_start + lanes, count)
            state = self._states[first - row_start : end - row_start]
            slot = state & 0xFFFF
            entries[first:end] = entry = self._entry_of.take(bases[first:end] + slot)
            state >>= 16
            state *= self._frequencies.take(entry)
            state += slot - self._starts.take(entry)
            (low,) = (state < _LEAST_STATE).nonzero()
            if len(low):
                if read + len(low) > len(self._words):
                    raise ValueError("the coder's words are cut short")
                state[low] = state[low] << 16 | self._words[read : read + len(low)]
                read += len(low)
        self._symbols_read, self._words_read = self._symbols_read + count, read
        return entries % self._symbols

    def finish(self) -> tuple[bytes, int]:
        """The cargo, and the bytes that the stream took."""
        if np.any(self._states // _LEAST_STATE != 1):
            raise ValueError("the coder does not end where it began")
        return _to_bytes(self._states, CARRIED_BYTES), self._words_at + 2 * self._words_read


def _from_bytes(data: bytes, count: int) -> np.ndarray:
    rows = np.frombuffer(data, np.uint8).reshape(count, -1).astype(np.int64)
    return (rows << 8 * np.arange(rows.shape[1])).sum(1)


def _to_bytes(numbers: np.ndarray, length: int) -> bytes:
    return (numbers[:, None] >> 8 * np.arange(length)).astype(np.uint8).tobytes()
