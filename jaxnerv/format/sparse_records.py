"""A segment's bytes under the feature "neighbours": all its tensors in one stream.

A magnitude is a token and some raw low bits. Its table is chosen by the token of its prediction.
"""

import io
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from jaxnerv.format import entropy, neighbours, rans
from jaxnerv.format.quantise import Quantised
from jaxnerv.format.records import read_steps, stored_steps, take_exactly
from jaxnerv.models.grid import MOST_CHANNELS

# The least magnitude of each token: 0, 1, 2, 3, 4, 6, 8, 12, ...
_LEAST = np.array([0, 1, *(first << shift for shift in range(15) for first in (2, 3))])
_LOW_BITS = np.maximum(np.arange(len(_LEAST)) // 2 - 1, 0)
_TOKEN_OF = np.repeat(np.arange(len(_LEAST), dtype=np.uint8), 1 << _LOW_BITS)
_TABLES = 2 * len(_LEAST)  # for magnitudes, and then for tiles
_BYTES_PER_LANE = 200  # a lane wastes about a byte

Code = Callable[[np.ndarray, int, np.ndarray, np.ndarray], np.ndarray]
"""(tokens by place and channel, a channel, places, their tables) → those places' tokens."""


def pack(tensors: Sequence[Quantised]) -> bytes:
    """The segment."""
    front, tokens, tables = _model(tensors)
    sent, counts = _stored_tables(tokens, tables)
    raw = _raw_bits(np.concatenate([x.levels[x.levels != 0] for x in tensors]))
    size = _coded_bytes(sent, counts) + len(raw)
    lanes = max(min(int(size / _BYTES_PER_LANE), 4096), -(-len(tokens) // rans.LONGEST_LANE), 1)
    # Raw bits fill the lanes' first states, which would otherwise carry nothing.
    carried = rans.CARRIED_BYTES * lanes
    frequencies = np.array([_frequencies(table) for table in sent])
    coded = rans.encode(tokens, frequencies, lanes=lanes, tables=tables, cargo=raw[:carried])
    return b"".join([front, *(bytes([len(x)]) + x.tobytes() for x in sent), coded, raw[carried:]])


def packed_size(tensors: Sequence[Quantised]) -> float:
    """About the length of `pack(tensors)`, for steering."""
    front, tokens, tables = _model(tensors)
    sent, counts = _stored_tables(tokens, tables)
    raw_bits = counts[: len(_LEAST), 1:].sum(0) @ (1 + _LOW_BITS[1:])
    return len(front) + sum(1 + len(x) for x in sent) + _coded_bytes(sent, counts) + raw_bits / 8


def unpack(data: bytes, shapes: Iterable[tuple[int, ...]]) -> list[Quantised]:
    """The inverse of `pack`.

    Raises:
        ValueError: If `data` does not hold exactly such tensors.
    """
    stream, sides = io.BytesIO(data), []
    take = partial(take_exactly, stream)
    for shape in shapes:
        is_grid = len(shape) == 4
        if is_grid and shape[-1] > MOST_CHANNELS:
            raise ValueError("a grid has too many channels")
        step = read_steps(take, shape[-1:] * is_grid)
        sides.append((shape, step, np.frombuffer(take(1 + shape[-1] if is_grid else 1), np.uint8)))
    sent = [np.frombuffer(take(take(1)[0]), np.uint8) for _ in range(_TABLES)]
    if max(map(len, sent)) > len(_LEAST) or max(map(len, sent[len(_LEAST) :])) > 2:
        raise ValueError("a table is not valid")
    rest = stream.read()
    room = 16 * len(rest)  # a non-zero has a sign bit, and at most one flag
    decoder = rans.Decoder(rest, np.array([_frequencies(table) for table in sent]))

    def code(
        tokens: np.ndarray, channel: int, places: np.ndarray, tables: np.ndarray
    ) -> np.ndarray:
        nonlocal room
        tokens[places, channel] = found = decoder.read(tables)
        if (room := room - int(np.count_nonzero(found))) < 0:
            raise ValueError("a segment is too short for its values")
        return found

    tokens = [np.zeros(shape, np.uint8) for shape, _, _ in sides]
    for tensor, (_, _, means) in zip(tokens, sides, strict=True):
        _visit(tensor, means, code)
    cargo, used = decoder.finish()
    nonzeros = [np.flatnonzero(x != 0) for x in tokens]
    found = np.concatenate([x.ravel()[at] for x, at in zip(tokens, nonzeros, strict=True)])
    values = np.split(_values(found, cargo, rest[used:]), np.cumsum([*map(len, nonzeros)]))
    tensors = [Quantised(np.zeros(shape, np.int32), step) for shape, step, _ in sides]
    for (levels, _), at, own in zip(tensors, nonzeros, values, strict=False):
        levels.ravel()[at] = own
    return tensors


def _visit(
    tokens: np.ndarray, means: np.ndarray, code: Code, tiles: np.ndarray | None = None
) -> None:
    """Codes a tensor's tokens in the format's order. A decoder passes zeros and no tiles."""
    mean, *channel_means = entropy.WEIGHTS[means].tolist()

    def reader(tensor: np.ndarray, first_table: int) -> neighbours.Read:
        def read(channel: int, places: np.ndarray, predictions: np.ndarray) -> np.ndarray:
            tables = _TOKEN_OF[np.minimum(predictions, entropy.LARGEST)] + np.uint8(first_table)
            return _LEAST[code(tensor, channel, places, tables)]

        return read

    if tokens.ndim != 4:
        if mean:
            reader(tokens.reshape(-1, 1), 0)(0, np.arange(tokens.size), np.full(tokens.size, mean))
        return
    if tiles is None:
        rows, columns = (-(-side // neighbours.TILE) for side in tokens.shape[1:3])
        tiles = np.zeros((len(tokens), rows, columns), np.uint8)
    neighbours.walk(np.ones(tiles.shape, bool), [mean], reader(tiles.reshape(-1, 1), len(_LEAST)))
    places = neighbours.places_of(tiles != 0, tokens.shape)
    neighbours.walk(places, channel_means, reader(tokens.reshape(-1, tokens.shape[3]), 0))


def _model(tensors: Sequence[Quantised]) -> tuple[bytes, np.ndarray, np.ndarray]:
    """The steps and means, and then every token in order, with its table."""
    front, all_tokens, all_tables = [], [np.zeros(0, np.uint8)], [np.zeros(0, np.uint8)]

    def code(
        tokens: np.ndarray, channel: int, places: np.ndarray, tables: np.ndarray
    ) -> np.ndarray:
        all_tokens.append(tokens[places, channel])
        all_tables.append(tables)
        return all_tokens[-1]

    for levels, step in tensors:
        sizes, tiles = np.abs(levels), None
        if levels.ndim == 4:
            tiles = neighbours.tiles_in_use(levels).astype(np.uint8)
            visited = max(neighbours.places_of(tiles, levels.shape).sum(), 1)
            means = np.array([tiles.mean(), *sizes.sum((0, 1, 2)) / visited])
        else:
            means = np.array([sizes.mean()])
        stored = entropy.nearest_bytes(neighbours.UNIT * means)
        step = np.broadcast_to(step, levels.shape[-1:] * (levels.ndim == 4))
        front += [stored_steps(step).tobytes(), stored.tobytes()]
        _visit(np.ascontiguousarray(_TOKEN_OF[sizes]), stored, code, tiles)
    return b"".join(front), np.concatenate(all_tokens), np.concatenate(all_tables)


def _stored_tables(tokens: np.ndarray, tables: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Each table's bytes, and the counts of (table, token)."""
    pairs = tables.astype(np.int32) * len(_LEAST) + tokens
    counts = np.bincount(pairs, minlength=_TABLES * len(_LEAST)).reshape(_TABLES, -1)
    used = (np.trim_zeros(row, "b") for row in counts)
    return [entropy.table_for(x) if len(x) else x.astype(np.uint8) for x in used], counts


def _frequencies(table: np.ndarray) -> np.ndarray:
    """A table that is never used has no bytes, and stands for zeros."""
    frequencies = entropy.frequencies_of(table if table.any() else np.ones(1, np.uint8))
    return np.pad(frequencies, (0, len(_LEAST) - len(frequencies)))


def _coded_bytes(sent: list[np.ndarray], counts: np.ndarray) -> float:
    shares = np.maximum([_frequencies(table) for table in sent], 1) / rans.TOTAL
    return float(-np.sum(counts * np.log2(shares)) / 8)


def _raw_bits(values: np.ndarray) -> bytes:
    """The signs of non-zeros, and then the planes of their low bits."""
    tokens = _TOKEN_OF[np.abs(values)]
    low, lengths = np.abs(values) - _LEAST[tokens], _LOW_BITS[tokens]
    planes = [low[lengths > plane] >> plane & 1 for plane in range(lengths.max(initial=0))]
    return np.packbits(np.concatenate([values < 0, *planes]).astype(bool)).tobytes()


def _values(tokens: np.ndarray, cargo: bytes, tail: bytes) -> np.ndarray:
    """The inverse of `_raw_bits`, for the bytes in the lanes and those after the stream."""
    lengths, sizes = _LOW_BITS[tokens], _LEAST[tokens]
    if len(tail) != max(math.ceil((len(tokens) + lengths.sum()) / 8) - len(cargo), 0):
        raise ValueError("a segment has the wrong length")
    bits, read = np.unpackbits(np.frombuffer(cargo + tail, np.uint8)), len(tokens)
    for plane in range(lengths.max(initial=0)):
        (long,) = (lengths > plane).nonzero()
        sizes[long] += bits[read : read + len(long)].astype(np.int64) << plane
        read += len(long)
    return np.where(bits[: len(tokens)], -sizes, sizes)
