"""The second decoder's networks: "From tensors to frames" in docs/file-format.md, in float64.

Each works on one frame, and shares no code with jaxnerv.
"""

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy.special import erf, expit, softmax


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


def sample(x, position):
    """The first axes of x, read linearly at a fractional position, with the edges clamped."""
    for at in position:
        at = min(max(at, 0), len(x) - 1)
        x = (1 - at % 1) * x[math.floor(at)] + at % 1 * x[math.ceil(at)]
    return x


def encode(x, base, levels):
    base, x = Fraction(base), Fraction(float(np.float32(x)))
    phases = [math.pi * float(base**i * x % 2) for i in range(levels)]
    return [f(phase) for phase in phases for f in (math.sin, math.cos)]


def correlate(x, kernel):
    side, (rows, columns, _) = len(kernel), x.shape
    padded = np.pad(x, [(side // 2,) * 2] * 2 + [(0, 0)])
    taps = itertools.product(range(side), repeat=2)
    return sum(padded[i : i + rows, j : j + columns] @ kernel[i, j] for i, j in taps)


class Network:
    """A model's config and its weights by name. Each model is the method of its name."""

    def __init__(self, model, weights):
        self.model, self.weights = model, weights
        self.act = ACTIVATIONS[model.get("activation", "gelu")]
        self.width, self.height = model["size"]
        self.strides = model.get("strides", [])
        self.columns, self.rows = (math.ceil(x / math.prod(self.strides)) for x in model["size"])
        self.head = f"head_{len(self.strides) - 1}"

    def frames(self, count, codes):
        """A segment's frames, from its codes by name, if it has any."""
        draw = getattr(self, self.model["model"])
        for i in range(count):
            if codes:
                frame = draw({name: rows[i] for name, rows in codes.items()})
            elif self.model["model"] == "ffnerv":
                frame = draw(i, count)
            elif self.model["model"] == "hinerv":
                frame = draw(float(np.float32((i + 1 / 2) / count)))
            else:
                frame = draw(float(np.float32(i / count)))
            yield frame[: self.height, : self.width]

    def encode(self, x):
        return encode(x, self.model["base"], self.model["levels"])

    def dense(self, name, x):
        return np.asarray(x) @ self.weights[f"{name}/kernel"] + self.weights.get(f"{name}/bias", 0)

    def conv(self, name, x):
        return correlate(x, self.weights[f"{name}/kernel"]) + self.weights[f"{name}/bias"]

    def up(self, name, x, s):
        return self.act(shuffle(self.conv(f"{name}/conv", x), s))

    def stages(self, x):
        for n, s in enumerate(self.strides):
            x = self.up(f"stage_{n}", x, s)
        return x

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

    def independent(self, i, count):
        """FFNeRV's frame without its neighbours, that frame's share of the mix, and the motion."""
        t = float(np.float32(min(max(i, 0), count - 1) / max(count - 1, 1)))
        grids = [self.weights[f"frames/grid_{g}"] for g in range(len(self.model["grid_lengths"]))]
        x = 16 * np.dstack([sample(grid, [t * (len(grid) - 1)]) for grid in grids])
        for n, s in enumerate(self.strides):
            x = self.up(f"frames/stage_{n}", x, s)
            if n == max(len(self.strides) - 3, 0):
                scale = math.prod(self.strides[n + 1 :])
                motion = enlarge(self.conv("frames/flow", x), scale)
                motion[..., :8] *= scale
        colours = np.tanh(self.dense("frames/head", x)) / 2 + 1 / 2
        return colours, expit(self.conv("frames/mix", x)), motion

    def aggregate(self, i, count):
        down, right, logits = np.split(self.independent(i, count)[2], 3, axis=2)
        shares, total = softmax(logits, axis=2), np.zeros((*logits.shape[:2], 3))
        for k, offset in enumerate((-2, -1, 1, 2)):
            other = self.independent(i + offset, count)[0]
            for y, x in np.ndindex(total.shape[:2]):
                source = y + down[y, x, k], x + right[y, x, k]
                total[y, x] += shares[y, x, k] * sample(other, source)
        return total

    def ffnerv(self, i, count):
        colours, mix, _ = self.independent(i, count)
        return mix * colours + (1 - mix) * self.aggregate(i, count)

    def hnerv(self, codes):
        x = self.stages(self.act(self.conv("seed", codes[""])))
        return np.tanh(self.conv("head", x)) / 2 + 1 / 2

    def levels(self, name, count, t):
        grids = [self.weights[f"{name}/grid_{level}"] for level in range(count)]
        return np.dstack([sample(grid, [t * len(grid) - 1 / 2]) for grid in grids])

    def hinerv(self, t):
        def norm(x):
            return (x - x.mean(2, keepdims=True)) / np.sqrt(x.var(2, keepdims=True) + 1e-6)

        x = self.conv("stem", self.levels("base", 2, t))
        for n, s in enumerate(self.strides):
            tile = self.dense(f"encoding_{n}", self.levels(f"local_{n}", 3, t))
            x = enlarge(norm(x), s) + np.tile(tile, (*x.shape[:2], 1))
            for name in (f"block_{n}_{j}" for j in range(self.model["depths"][n])):
                z = correlate(x, self.weights[f"{name}/kernel"] * np.eye(x.shape[2]))
                z = self.dense(f"{name}/contract", gelu(self.dense(f"{name}/expand", norm(z))))
                x = x + z if x.shape == z.shape else z
        return expit(self.dense("head", x))

    def fuse(self, b, z):
        """DNeRV's equation 5."""
        model = self.model
        if model["variant"] == "released":
            z = self.conv("fusion/widen", z)
        remaining = math.prod(self.strides[model["fusion_stage"] :])
        z = self.up("fusion/enlarge", z, math.prod(model["difference_strides"]) // remaining)
        z = z[: b.shape[0], : b.shape[1]]
        if model["fusion"] == "sum":
            return b + z
        if model["fusion"] == "conv":
            return self.conv("fusion/conv", b) + z
        halves = np.split(self.weights["fusion/gates/kernel"], 2, axis=3)
        (w_ub, w_uz), (w_vb, w_vz) = (np.split(half, 2, axis=2) for half in halves)
        bias_u, bias_v = np.split(self.weights["fusion/gates/bias"], 2)
        u = np.tanh(correlate(b, w_ub) + correlate(z, w_uz) + bias_u)
        v = expit(correlate(b, w_vb) + correlate(z, w_vz) + bias_v)
        return u * v + (1 - v) * b

    def dnerv(self, codes):
        x = self.conv("seed", codes["content"])
        for n, s in enumerate(self.strides):
            x = self.up(f"stage_{n}", x, s)
            if n + 1 == self.model["fusion_stage"]:
                x = self.fuse(x, codes["difference"])
        return expit(self.conv("head", x))

    def cnerv(self, codes):
        across, down = self.model["blocks"]
        h, w = math.ceil(self.rows / down), math.ceil(self.columns / across)
        x = np.zeros((down * h, across * w, self.model["seed_width"]))
        for m, n in np.ndindex(down, across):
            cube = gelu(self.dense("seed", codes[""][m, n])).reshape(h, w, -1)
            x[m * h : (m + 1) * h, n * w : (n + 1) * w] = cube
        return np.tanh(self.dense("head", self.stages(x))) / 2 + 1 / 2

    convae = cnerv

    def pixels(self, t, features, act):
        ys, xs = (np.float32((np.arange(n) + 0.5) / n).tolist() for n in (self.height, self.width))
        x = [[features(t, y, x) for x in xs] for y in ys]
        for n in range(len(self.model["widths"])):
            x = act(self.dense(f"layer_{n}", x))
        return self.dense("head", x) + 1 / 2

    def siren(self, t):
        return self.pixels(t, lambda *p: self.model["frequency"] * (2 * np.array(p) - 1), np.sin)

    def nerf(self, t):
        time, space = self.model["time_levels"], self.model["levels"]

        def features(t, y, x):
            return encode(t, 2, time) + encode(y, 2, space) + encode(x, 2, space)

        return self.pixels(t, features, ACTIVATIONS["relu"])
