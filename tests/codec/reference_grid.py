"""The second decoder's feature "neighbours" and its grid model, from docs/file-format.md."""

import bisect
import io
import itertools
import math
import struct
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file

from tests.codec.reference_networks import enlarge, sample

SHIPPED = Path(__file__).parents[2] / "jaxnerv/assets/grid_starts/general.safetensors"
LEAST = [0, 1] + [first << shift for shift in range(15) for first in (2, 3)]
SAME = {(0, 1): 144, (0, 2): 80, (0, 4): 12, (1, 0): 256, (1, 1): 32}
EARLIER = {(0, 0): 20, (0, 1): 5, (0, 4): 2, (0, 5): 1, (1, 0): 4}
TRUST = [64, 48, 40, 26, 56, 40, 20, 12]


def weight_of(byte):
    return byte if byte < 16 else (16 + byte % 16) << (byte // 16 - 1)


def slot_starts(table):
    """Where each symbol's slots begin, and then 65536."""
    weights = [weight_of(byte) for byte in table]
    used, total = sum(w > 0 for w in weights), sum(weights)
    frequency = [w and 1 + w * (65536 - used) // total for w in weights]
    frequency[weights.index(max(weights))] += 65536 - sum(frequency)
    return [0, *itertools.accumulate(frequency)]


class Lanes:
    def __init__(self, stream):
        self.stream, self.turn = stream, 0
        self.state = [self.number(5) for _ in range(self.number(2))]

    def number(self, size):
        return int.from_bytes(self.stream.read(size), "little")

    def symbol(self, start):
        lane, self.turn = self.turn % len(self.state), self.turn + 1
        slot = self.state[lane] % 65536
        s = bisect.bisect_right(start, slot) - 1
        x = (start[s + 1] - start[s]) * (self.state[lane] // 65536) + slot - start[s]
        self.state[lane] = x * 65536 + self.number(2) if x < 2**24 else x
        return s


def sparse_tensors(shapes, segment):
    stream, sides = io.BytesIO(segment), []
    for shape in shapes:
        count = shape[3] if len(shape) == 4 else 1
        steps = [struct.unpack("<f", b"\0\0" + stream.read(2))[0] for _ in range(count)]
        sides.append((steps, [weight_of(x) for x in stream.read(count + (len(shape) == 4))]))
    tables = [stream.read(stream.read(1)[0]) for _ in range(64)]
    starts, lanes = [slot_starts(x if any(x) else [1]) for x in tables], Lanes(stream)

    def token(prediction, first_table=0):
        return lanes.symbol(starts[first_table + bisect.bisect_right(LEAST, prediction) - 1])

    tensors = []
    for shape, (_, (mean, *means)) in zip(shapes, sides, strict=True):
        if len(shape) != 4:
            flat = [mean and LEAST[token(mean)] for _ in range(math.prod(shape))]
            tensors.append(np.reshape(flat, shape))
            continue
        tiled = (shape[0], math.ceil(shape[1] / 4), math.ceil(shape[2] / 4))
        used = walk(tiled, list(np.ndindex(tiled)), [mean], lambda x: token(x, 32))
        places = [(t, y, x) for t, y, x in np.ndindex(*shape[:3]) if used[t, y // 4, x // 4, 0]]
        tensors.append(walk(shape[:3], places, means, token))

    raw = b"".join((x - 2**24).to_bytes(3, "little") for x in lanes.state) + stream.read()
    bits = (byte >> at & 1 for byte in raw for at in range(7, -1, -1))
    flat = np.concatenate([x.ravel() for x in tensors]).tolist()
    lengths = {i: max(LEAST.index(x) // 2 - 1, 0) for i, x in enumerate(flat) if x}
    signs = {i: 1 - 2 * next(bits) for i in lengths}
    for plane in range(14):
        for i, length in lengths.items():
            flat[i] += next(bits) << plane if length > plane else 0
    levels = iter([x * signs.get(i, 0) for i, x in enumerate(flat)])
    return [
        np.reshape(list(itertools.islice(levels, math.prod(shape))), shape) * steps
        for shape, (steps, _) in zip(shapes, sides, strict=True)
    ]


def walk(shape, places, means, token):
    found = np.zeros((*shape, len(means)), int)

    def near(sizes, weights, place):
        total = 0
        for t, y, x in itertools.product(range(-1, 2), range(-2, 3), range(-2, 3)):
            other = place[0] + t, place[1] + y, place[2] + x
            total += weights.get((abs(t), y * y + x * x), 0) * sizes.get(other, 0)
        return total

    earlier = {}
    for c, mean in enumerate(means):
        known = {}
        for turn in range(8 if mean else 0):
            fresh = {}
            for t, y, x in places:
                if 4 * (t % 2) + 2 * ((y + x) % 2) + y % 2 == turn:
                    activity = near(earlier, EARLIER, (t, y, x))
                    usual = (activity + 3) * mean * 1024 // (48 * sum(means[:c]) + 3 * 1024)
                    prediction = usual * TRUST[turn] // 64 + near(known, SAME, (t, y, x))
                    found[t, y, x, c] = fresh[t, y, x] = LEAST[token(prediction)]
            known |= fresh
        earlier = {place: earlier.get(place, 0) + known.get(place, 0) for place in places}
    return found


def grid_frames(model, weights, count, shared=None):
    if model["start"]:
        for name, base in load_file(shared or SHIPPED).items():
            if (own := name.removeprefix("decoder/")) in weights:
                weights = weights | {own: weights[own] + base}
    return [grid_frame(model, weights, i) for i in range(count)]


def grid_frame(model, weights, i):
    def dense(name, x):
        return x @ weights[f"{name}/kernel"] + weights[f"{name}/bias"]

    def entries(kind, prefix, cell):
        pairs = enumerate(zip(model[f"{prefix}cells"], model[f"{prefix}periods"], strict=True))
        return [sample(weights[f"{kind}_{n:02}"], [i / p]) for n, (c, p) in pairs if c == cell]

    x, cells = None, sorted(set(model["cells"]), reverse=True)
    for n, cell in enumerate(cells):
        coarser = [] if x is None else [enlarge(x, cells[n - 1] // cell)]
        x = np.concatenate(coarser + entries("grid", "", cell), -1)
        if f"mix_{cell}/kernel" in weights:
            flat = dense(f"mix_{cell}", x).reshape(x.shape[0] * x.shape[1], -1)
            shifts = [a * x.shape[1] + b for a in (-1, 0, 1) for b in (-1, 0, 1)]
            around = np.concatenate([np.roll(flat, -shift, 0) for shift in shifts], -1)
            x = dense(f"conv_{cell}", around).reshape(*x.shape[:2], -1)
            z = dense(f"expand_{cell}", x)
            x = x + dense(f"contract_{cell}", z * (1 + np.tanh(2 * z)) / 2)
    patches = dense("head", x).reshape(*x.shape[:2], 3, cell, cell) / 2 + 1 / 2
    canvas = patches.transpose(0, 3, 1, 4, 2).reshape(len(x) * cell, -1, 3)

    (width, height), (rows, columns, _) = model["size"], canvas.shape
    flow = np.zeros((rows, columns, 2))
    if model["motion"]:
        flow, cells = None, sorted(set(model["flow_cells"]), reverse=True)
        for n, cell in enumerate(cells):
            own = sum(entries("flow", "flow_", cell))
            coarser = 0 * own if flow is None else enlarge(flow, cells[n - 1] // cell)
            flow = own + coarser[: own.shape[0], : own.shape[1]]
        flow = enlarge(flow, cell) + weights["pan"][i]
    repeated, frame = np.pad(canvas, [(0, 1), (0, 1), (0, 0)], "wrap"), np.zeros((height, width, 3))
    for row, column in np.ndindex(height, width):
        y, x = row + (rows - height) // 2, column + (columns - width) // 2
        down, right = flow[y, x]
        frame[row, column] = sample(repeated, [(y + down) % rows, (x + right) % columns])
    return frame
