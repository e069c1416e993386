"""The second decoder's model `predictive`, from docs/file-format-predictive.md.

It is in integers throughout, and trusts its input. This part reads groups and coefficients.
"""

import hashlib
import io
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file

from tests.codec import reference_predictive_pictures as pictures
from tests.codec.reference_grid import Lanes
from tests.codec.reference_predictive_motion import Motion, read_motion
from tests.codec.reference_predictive_pictures import ceil, log, rounded, square_sums, zeros

SHIPPED = Path(__file__).parents[2] / "jaxnerv/assets/predictive/general.safetensors"
PHASES = [(0, 0), (1, 1), (0, 1), (1, 0)]
BANDS = [(0, 1), (1, 0), (1, 1)]
LEAST = [1, 2, 3, 4, 5, 6, 7] + [first << shift for shift in range(12) for first in (8, 12)]


def load_weights(path=None):
    """The tensors, and their checksum."""
    weights, digest = load_file(path or SHIPPED), hashlib.sha256()
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].astype("<f4").tobytes())
    return {name: x.astype(np.int64) for name, x in weights.items()}, digest.hexdigest()[:16]


def predictive_frames(model, segment, path=None):
    (weights, checksum), stream, frames = load_weights(path), io.BytesIO(segment), []
    assert checksum == model["checksum"]
    top, bottom, left, right = model.get("bars", [0, 0, 0, 0])
    size = model["size"][0] - left - right, model["size"][1] - top - bottom
    while stream.tell() < len(segment):
        count, side_bytes, symbol_bytes = (number(stream) for _ in range(3))
        side, symbols = Side(stream.read(side_bytes)), Symbols(stream.read(symbol_bytes), weights)
        planes = read_group(weights, side, symbols, count, size)
        assert set(symbols.lanes.state) == {2**24}
        assert not symbols.lanes.stream.read()
        frames += [pictures.to_frame(x, *size) for x in planes]
    return [np.pad(x, [(top, bottom), (left, right), (0, 0)]) for x in frames]


def number(stream):
    (byte,) = stream.read(1)
    return byte if byte < 128 else byte - 128 + 128 * number(stream)


class Side:
    def __init__(self, data):
        self.stream, self.odds = io.BytesIO(data + bytes(4)), {}
        self.range, self.offset = 2**32 - 1, int.from_bytes(self.stream.read(4), "big")

    def decide(self, split):
        value = int(self.offset < split)
        if value:
            self.range = split
        else:
            self.range, self.offset = self.range - split, self.offset - split
        while self.range < 2**24:
            self.range, self.offset = 256 * self.range, 256 * self.offset + self.stream.read(1)[0]
        return value

    def bit(self, context):
        chance, seen = self.odds.get(context, (32768, 2))
        value = self.decide((self.range >> 16) * chance)
        chance = chance + (65536 - chance) // seen if value else chance - chance // seen
        self.odds[context] = chance, min(seen + 1, 48)
        return value

    def choice(self, context, count):
        return next((n for n in range(count - 1) if not self.bit((context, n))), count - 1)

    def unsigned(self, context):
        value = 1
        for _ in range(self.choice(context, 24)):
            value = 2 * value + self.decide(self.range >> 1)
        return value - 1

    def signed(self, context):
        if not self.bit((context, "nonzero")):
            return 0
        sign = -1 if self.decide(self.range >> 1) else 1
        return sign * (1 + self.unsigned(context))


class Symbols:
    def __init__(self, data, weights):
        self.lanes = Lanes(io.BytesIO(data))
        self.starts = [
            [0, *itertools.accumulate(x)] for x in weights["entropy/frequencies"].tolist()
        ]

    def read(self, tables):
        return np.array([self.lanes.symbol(self.starts[x]) for x in tables], np.int64)


class Picture(NamedTuple):
    planes: np.ndarray
    motion: Motion | None
    depth: int


def read_order(side, count):
    """Each frame with its references, in the order of coding."""
    order, runs = [], [(-1, count)]
    while runs:
        a, b = runs.pop()
        if b - a < 2:
            continue
        if a >= 0 and b < count:
            frame = (a + b) // 2 + (side.signed(("middle",)) if b - a > 2 else 0)
        elif b < count:
            frame = b - 1 - side.unsigned(("distance",))
        else:
            frame = a + 1 + side.unsigned(("distance",))
        assert a < frame < b
        order.append((frame, [x for x in (a, b) if 0 <= x < count]))
        runs += [(frame, b), (a, frame)]
    return order


def read_group(weights, side, symbols, frames, size):
    """Each frame's planes."""
    rows, columns, done, bases = ceil(size[1], 8), ceil(size[0], 8), {}, {}
    for frame, numbers in read_order(side, frames):
        references, times = [done[x] for x in numbers], [x - frame for x in numbers]
        count, depths = len(times), [x.depth for x in references]
        motion, prediction = None, zeros(4, 8 * rows, 8 * columns)
        if count:
            index = depths.index(max(depths))
            motion = read_motion(side, times, references[index].motion, index, rows, columns)
            drawn_from = [x.planes for x in references]
            prediction = pictures.predict(drawn_from, motion.vectors, motion.shares)
        zones = read_zones(side, times, bases, ceil(rows, 4), ceil(columns, 4))
        low = zeros(3, ceil(rows, 8), ceil(columns, 8))
        for p in range(3):
            if side.bit(("has low", count, p)):
                low[p] = read_grid(side, ("low", count, p > 0), low.shape[1:], count == 0)
        predicted, coded, parent = pictures.analyse(prediction), {}, None
        for n in reversed(range(6)):
            level = Level(weights, n, count, pictures.hints(predicted[n], zones, n), parent)
            for p in range(3):
                if side.bit(("present", count, n, p)):
                    level.read_plane(symbols, p)
            coded[n], parent = (level.values, level.tiles[14:17] // 16), level
        remainder = pictures.remainder_of(predicted, coded, low, zones)
        planes = pictures.valid(prediction[:3] + remainder)
        strengths = [side.choice(("strength", p > 0), 6) for p in range(3)]
        if any(strengths):
            change = pictures.correction(weights, planes, remainder, prediction[3], zones, count)
            planes = pictures.corrected(planes, change, strengths)
        done[frame] = Picture(planes, motion, max(depths, default=-1) + 1)
    return [done[x].planes for x in range(frames)]


def read_zones(side, times, bases, rows, columns):
    kind = min(map(abs, times)).bit_length() if len(times) == 2 else 0
    base = bases.get(kind, bases.get("last", 95)) + side.signed(("base", kind in bases))
    bases[kind] = bases["last"] = base
    n = [1, 2, 4, 1024][side.choice(("zone side", min(kind, 3)), 4)]
    shape = ceil(rows, n), ceil(columns, n)
    offsets = zeros(1, 1) if shape == (1, 1) else read_grid(side, ("zone",), shape, True)
    return (base + 6 * offsets.repeat(n, 0)[:rows].repeat(n, 1)[:, :columns]).clip(0, 191)


def read_grid(side, name, shape, is_smooth):
    v = {}
    for y, x in np.ndindex(shape):
        left = v[y, x - 1] if x else v[y - 1, x] if y else 0
        above = v[y - 1, x] if y else left
        corner = v[y - 1, x - 1] if y and x else left
        guess, unrest = 0, abs(left) + abs(above)
        if is_smooth:
            guess = sorted([left, above, left + above - corner])[1]
            unrest = abs(left - corner) + abs(above - corner)
        v[y, x] = guess + side.signed((*name, min(unrest.bit_length(), 4)))
    return np.array(list(v.values()), np.int64).reshape(shape)


def compand(x):
    return np.minimum(log(x + 1), 127)


def around(array, points, offsets):
    """(points, offsets), with zeros outside the array."""
    y, x = (points[:, None] + offsets[..., 1:]).transpose(2, 0, 1)
    is_inside = (y >= 0) & (y < array.shape[1]) & (x >= 0) & (x < array.shape[2])
    return array[offsets[..., 0], y * is_inside, x * is_inside] * is_inside


def decision(quarters):
    return (quarters + 44).clip(0, 63)


class Level:
    def __init__(self, weights, number, count, hints, parent):
        self.w = {name.removeprefix("entropy/"): x for name, x in weights.items()}
        self.number, self.count, self.parent = number, count, parent
        (height, width), (rows, columns) = (x.shape[1:] for x in hints)
        self.values = zeros(3, height, width)
        self.places, self.tiles = zeros(7, height, width), zeros(18, rows, columns)
        self.places[3:], self.tiles[3:8] = hints
        if parent:
            self.places[:3, ::2, ::2] = parent.places[:3, : height // 2, : width // 2]
            self.tiles[11:14] = compand(square_sums(abs(parent.values), 4))
            self.tiles[17] = parent.tiles[14].repeat(2, 0).repeat(2, 1)[:rows, :columns]

    def busyness(self, p):
        return compand(64 * abs(self.values[p]).sum() // self.tiles[0].size) >> 1

    def tile_inputs(self, p, turn, tiles):
        facts = zeros(len(tiles), 11)
        facts[:, [self.number, 6 + self.count]] = 16
        facts[:, 9] = self.parent.busyness(p) if self.parent else 0
        facts[:, 10] = self.busyness(0) if p else 0
        return np.hstack([around(self.tiles, tiles, self.w["tile_offsets"][p, turn]), facts])

    def finish(self, name, p, sums):
        hidden = (sums >> 6).clip(0, 2047)
        sums = hidden @ self.w[f"{name}/second"][p] + self.w[f"{name}/second_bias"][p]
        hidden = (sums >> 8).clip(0, 2047)
        return rounded(hidden @ self.w[f"{name}/last"][p] + self.w[f"{name}/last_bias"][p], 12)

    def read_plane(self, symbols, p):
        every = np.array(list(np.ndindex(self.tiles.shape[1:])))
        for turn in range(4):
            tiles = every[(every % 2 == PHASES[turn]).all(1)]
            sums = self.tile_inputs(p, turn, tiles) @ self.w["flag/first"][p, turn]
            q = self.finish("flag", p, sums + self.w["flag/first_bias"][p, turn])
            for d in range(3 if self.count else 1):
                is_one = symbols.read(decision(q[:, d])) == 1
                tiles, q = tiles[is_one], q[is_one]
                self.tiles[8 + p, *tiles.T], self.tiles[14 + p, *tiles.T] = 16, 16 * d
        flagged = np.argwhere(self.tiles[8 + p])
        tile_sums = (self.tile_inputs(p, 4, flagged) @ self.w["tile"][p]).repeat(4, 0)
        for turn in range(4):
            bands = [self.band(p, turn, band, flagged, tile_sums) for band in range(3)]
            points, q = map(np.concatenate, zip(*bands, strict=True))
            is_one = symbols.read(decision(q[:, 0])) == 1
            points, q = points[is_one], q[is_one]
            signs = 1 - 2 * symbols.read(decision(q[:, 1]))
            tokens = symbols.read(64 + ((q[:, 2] + 25) // 3).clip(0, 31))
            for point, sign, token in zip(points, signs, tokens, strict=True):
                bits = symbols.read([44] * ((token - 3) // 2 if token >= 7 else 0))
                size = LEAST[token] + sum(int(bit) << n for n, bit in enumerate(bits))
                self.values[p, *point], self.places[p, *point] = sign * size, sign * compand(size)
        self.tiles[p] = compand(square_sums(abs(self.values[p]), 8))

    def band(self, p, turn, band, flagged, tile_sums):
        """The places of a turn's coefficients in one band, and the network's outputs for them."""
        first = 2 * np.array(PHASES[(turn + band) % 4]) + BANDS[band]
        points = (8 * flagged[:, None] + first + [(0, 0), (0, 4), (4, 0), (4, 4)]).reshape(-1, 2)
        at = p, turn, band
        x = around(self.places, points, self.w["offsets"][at])
        sums = x @ self.w["signed"][at] + abs(x) @ self.w["unsigned"][at] + tile_sums
        q = self.finish("coefficient", p, sums + self.w["coefficient/first_bias"][at])
        is_inside = (points < self.values.shape[1:]).all(1)
        return points[is_inside], q[is_inside]
