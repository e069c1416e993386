"""A second decoder, which follows docs/file-format.md and shares no code with jaxnerv.

It is scalar where it can be and float64 throughout, and trusts its input.
"""

import bisect
import io
import itertools
import json
import math
import struct
import zlib
from fractions import Fraction

import numpy as np
from scipy.special import erf, expit, softmax


def split(data):
    """The header, and each segment's bytes."""
    assert data[:10] == bytes.fromhex("894E4552560D0A1A") + b"\1\0"
    end = 14 + int.from_bytes(data[10:14], "little")
    assert int.from_bytes(data[end : end + 4], "little") == zlib.crc32(data[:end])
    header, rest = json.loads(zlib.decompress(data[14:end], -15)), io.BytesIO(data[end + 4 :])
    segments = [rest.read(length) for _, length, _ in header["segments"]]
    assert [zlib.crc32(x) for x in segments] == [crc for _, _, crc in header["segments"]]
    assert not rest.read()
    return header, segments


def decode(data):
    header, segments = split(data)
    model, frames = header["model"], []
    width, height = model["size"]
    for (count, _, _), segment in zip(header["segments"], segments, strict=True):
        network = Network(model, tensors(header, segment, count))
        for index in range(count):
            frames.append(getattr(network, model["model"])(index / count)[:height, :width])
    return np.rint(255 * np.clip(frames, 0, 1)).astype(np.uint8)


def tensors(header, segment, frames):
    stream, found = io.BytesIO(segment), {}
    for name, shape in header["weights"] + [[x, [frames, *row]] for x, row in header["codes"]]:
        coder, kind, length = struct.unpack("<BBI", stream.read(6))
        assert coder == 0
        count = shape[-1] if kind else 1
        steps = [struct.unpack("<f", b"\0\0" + stream.read(2))[0] for _ in range(count)]
        found[name] = np.reshape(levels(stream.read(length), math.prod(shape)), shape) * steps
    assert not stream.read()
    return found


def levels(data, count):
    stream = io.BytesIO(data)
    shift, first, length = struct.unpack("<BiH", stream.read(7))
    weights = [b if b < 16 else (16 + b % 16) << (b // 16 - 1) for b in stream.read(length)]
    used, total = sum(w > 0 for w in weights), sum(weights)
    frequency = [w and 1 + w * (65536 - used) // total for w in weights]
    frequency[weights.index(max(weights))] += 65536 - sum(frequency)
    start = [0, *itertools.accumulate(frequency)]

    def number(size):
        return int.from_bytes(stream.read(size), "little")

    lanes = number(2)
    state, tokens = [number(5) for _ in range(lanes)], []
    for i in range(count):
        x = state[i % lanes]
        slot = x % 65536
        s = bisect.bisect_right(start, slot) - 1
        x = frequency[s] * (x // 65536) + slot - start[s]
        state[i % lanes] = x * 65536 + number(2) if x < 2**24 else x
        tokens.append(first + s)
    assert set(state) == {2**24}

    places = [i for i, token in enumerate(tokens) if token]
    planes = [stream.read((len(places) + 7) // 8) for _ in range(shift)]
    assert not stream.read()
    for n, i in enumerate(places):
        low = sum((plane[n // 8] >> (7 - n % 8) & 1) << p for p, plane in enumerate(planes))
        tokens[i] = (1 if tokens[i] > 0 else -1) * (((abs(tokens[i]) - 1) << shift) + low + 1)
    return tokens


def gelu(x):
    return x * (1 + erf(x / math.sqrt(2))) / 2


ACTIVATIONS = {
    "gelu": gelu,
    "swish": lambda x: x * expit(x),
    "relu": lambda x: np.maximum(x, 0),
    "leaky_relu": lambda x: np.maximum(x, 0.01 * x),
}


def shuffle(x, s):
    channels = x.shape[2] // s**2
    out = np.zeros((x.shape[0] * s, x.shape[1] * s, channels))
    for i, j in itertools.product(range(s), repeat=2):
        out[i::s, j::s] = x[..., (i * s + j) * channels :][..., :channels]
    return out


def enlarge(x, s):
    for axis in (0, 1):
        cells = np.arange(x.shape[axis])
        at = (np.arange(len(cells) * s) + 0.5) / s - 0.5
        x = np.apply_along_axis(lambda line, a=at, c=cells: np.interp(a, c, line), axis, x)
    return x


def standardise(x, like):
    like = np.reshape(like, (-1, x.shape[-1]))
    return (x - like.mean(0)) / np.sqrt(like.var(0) + 1e-5)


class Network:
    def __init__(self, model, weights):
        self.model, self.weights, self.act = model, weights, ACTIVATIONS[model["activation"]]
        factor = math.prod(model["strides"])
        self.columns, self.rows = (math.ceil(side / factor) for side in model["size"])
        self.head = f"head_{len(model['strides']) - 1}"

    def encode(self, x):
        base, x = Fraction(self.model["base"]), Fraction(float(np.float32(x)))
        phases = [math.pi * float(base**i * x % 2) for i in range(self.model["levels"])]
        return [f(phase) for phase in phases for f in (math.sin, math.cos)]

    def dense(self, name, x):
        return np.asarray(x) @ self.weights[f"{name}/kernel"] + self.weights.get(f"{name}/bias", 0)

    def conv(self, name, x):
        kernel = self.weights[f"{name}/kernel"]
        side, (rows, columns, _) = len(kernel), x.shape
        padded = np.pad(x, [(side // 2,) * 2] * 2 + [(0, 0)])
        taps = itertools.product(range(side), repeat=2)
        total = sum(padded[i : i + rows, j : j + columns] @ kernel[i, j] for i, j in taps)
        return total + self.weights[f"{name}/bias"]

    def nerv(self, t):
        model, maps = self.model, []
        for time in (t, 1 / 8, 3 / 8, 5 / 8, 7 / 8):
            x = [time] if model["encoding"] == "none" else self.encode(time)
            x = self.act(self.dense("seed", self.act(self.dense("stem", x))))
            maps.append(x.reshape(self.rows, self.columns, -1))
        for n, s in enumerate(model["strides"]):
            if model["upsampling"] == "bilinear":
                maps = [self.conv(f"stage_{n}/conv", enlarge(x, s)) for x in maps]
            else:
                maps = [shuffle(self.conv(f"stage_{n}/conv", x), s) for x in maps]
            if model["norm"] == "instance":
                maps = [standardise(x, x) for x in maps]
            if model["norm"] == "batch":
                scale, bias = self.weights[f"norm_{n}/scale"], self.weights[f"norm_{n}/bias"]
                maps = [standardise(x, maps[1:]) * scale + bias for x in maps]
            maps = [self.act(x) for x in maps]
        return np.tanh(self.dense(self.head, maps[0])) / 2 + 1 / 2

    def mlp(self, name, x, layers):
        for n in range(layers):
            x = self.act(self.dense(f"{name}_{n}", x))
        return x

    def block(self, name, x, heads):
        width = self.model["head_width"]
        q, k, v = self.dense(f"{name}/qkv", x).reshape(-1, 3, heads, width).transpose(1, 2, 0, 3)
        each = [softmax(q[h] @ k[h].T / math.sqrt(width), axis=1) @ v[h] for h in range(heads)]
        x = x + self.dense(f"{name}/project", np.hstack(each))
        return x + self.dense(f"{name}/contract", gelu(self.dense(f"{name}/expand", x)))

    def enerv(self, t):
        rows, columns = self.rows, self.columns
        grid = itertools.product(range(rows), range(columns))
        cells = [self.encode(y / rows) + self.encode(x / columns) for y, x in grid]
        space = self.block("spatial", self.mlp("space", cells, 1), 1)
        tokens = space * self.mlp("time", self.encode(t), 2)
        tokens = self.block("fusion", tokens, self.model["attention_heads"])
        x = self.mlp("seed", tokens, 1).reshape(rows, columns, -1)
        style = self.mlp("style", self.encode(t), 2)
        for n, s in enumerate(self.model["strides"]):
            scale, shift = np.split(self.act(self.dense(f"modulate_{n}", style)), 2)
            x = shuffle(self.conv(f"stage_{n}/conv", standardise(x, x) * scale + shift), s)
            x = self.act(self.conv("widen", x) if n == 0 else x)
        return expit(self.dense(self.head, x))
