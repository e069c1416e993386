"""The second decoder's `cavinr`, from docs/file-format.md, in float64 and a pixel at a time."""

import hashlib
import itertools
import math
from pathlib import Path

import numpy as np
import safetensors.numpy
from scipy.special import expit, softmax

SHIPPED = Path(__file__).parents[2] / "jaxnerv" / "assets" / "models"


def shipped_decoder(checksum):
    for path in SHIPPED.glob("*.safetensors"):
        tensors = sorted(safetensors.numpy.load_file(path).items())
        weights = {name[8:]: x for name, x in tensors if name.startswith("decoder/")}
        digest = hashlib.sha256(
            b"".join(name.encode() + x.tobytes() for name, x in weights.items())
        )
        if digest.hexdigest().startswith(checksum):
            return weights
    raise LookupError(checksum)


def field(model, weights, z, t, y, x):
    def dense(name, x):
        return x @ weights[f"{name}/kernel"].astype(float) + weights.get(f"{name}/bias", 0)

    def progression(last, count):
        return last ** (np.arange(count) / max(count - 1, 1))

    k, heads, width = model["frequencies"], model["query_heads"], model["query_width"]
    space = time = progression(model["space_sigma"], k)
    if model["axis_adaptive"]:
        space = progression(model["space_sigma"], 4 * k // 3)
        time = progression(model["time_sigma"], k // 3)
    z = z * weights["gain"]
    z = (z if model["token_width"] == model["hidden"] else dense("lift", z)) + weights["offset"]
    v = np.pi * np.concatenate([y * space, x * space, t * time])
    q = dense("query", np.concatenate([np.cos(v), np.sin(v)])).reshape(heads, width)
    keys, values = (dense(name, z).reshape(-1, heads, width) for name in ("key", "value"))
    f = []
    for h in range(heads):
        logits = keys[:, h] @ q[h] / (model["temperature"] * math.sqrt(width))
        if model["anchored"]:
            cells = np.array(list(np.ndindex(*model["anchors"])))
            away = np.multiply([t, y, x], model["anchors"]) - (cells + 0.5 + weights["shift"][h])
            logits -= (2 * np.exp(weights["log_sharpness"][h]) * away**2).sum(1)
        w = softmax(logits)
        if model["attention"] == "threshold":
            w = np.maximum(w - 0.384 / len(w), 0)
        f.append(w / w.sum() @ values[:, h])
    hidden = dense("project", np.concatenate(f))
    for layer in range(model.get("mlp_depth", 2) - 1):
        hidden = dense(f"refine_{layer}" if layer else "refine", hidden)
        hidden = hidden * expit(hidden)
    colour = dense("colour", hidden) + 0.5
    if model["colour"] == "rgb":
        return colour
    luma, u, v = colour
    red, blue = luma + 1.402 * (v - 0.5), luma + 1.772 * (u - 0.5)
    return np.array([red, (luma - 0.299 * red - 0.114 * blue) / 0.587, blue])


def covering(place, length, side, overlap):
    step = side - overlap
    last = min(math.floor(place / step), max(math.ceil((length - overlap) / step), 1) - 1)
    share = min((place - last * step) / overlap, 1) if last > 0 and overlap > 0 else 1
    pairs = (last, share), (last - 1, 1 - share)
    return [(k, (place - k * step) / side, w) for k, w in pairs if w]


def tiled_pixel(model, weights, tokens, frame, row, column):
    """At places that need not be centres."""
    axes = (
        covering(frame, model["frames"], model["clip_frames"], int(model["clip_frames"] > 1)),
        covering(row, model["size"][1], model["tile"][1], model["overlap"]),
        covering(column, model["size"][0], model["tile"][0], model["overlap"]),
    )
    parts = (zip(*part, strict=True) for part in itertools.product(*axes))
    return sum(math.prod(w) * field(model, weights, tokens[at], *point) for at, point, w in parts)


def tiled_frames(model, tokens, count, weights=None):
    weights, shape = weights or shipped_decoder(model["checksum"]), (count, *model["size"][::-1])
    pixels = [tiled_pixel(model, weights, tokens, *np.add(at, 0.5)) for at in np.ndindex(shape)]
    return np.reshape(pixels, (*shape, 3))
