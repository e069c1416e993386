"""The network of all four tasks. It weighs the views against each other, and cleans their blend.

It has no position in it, so it takes frames of any size. It is pure.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from einops import rearrange
from jax import Array, lax

from jaxnerv.layers.convolution import convolve
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.methods.predictive.planes import BRIGHTEST, block_sums
from jaxnerv.restoration.evidence import NOTES, Evidence

Weights = Mapping[str, Array]

CODE = 16
"""The length of the vector that suits the network to a video. Inner steps move it."""
_MEASURES, _JUDGE = 11, 24
_PICTURE_GAIN, _OUTPUT_GAIN = 0.35, 0.5
_ABSENT = 1e4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shape:
    widths: tuple[int, int, int] = (32, 64, 96)
    """At a half, a quarter and an eighth of the frame's side."""
    blends: int = 2
    """How many differently weighed means of the views the cleaning sees."""
    facts: int = 1
    zoom: int = 1
    paired: bool = False
    """Whether views come in pairs that should agree, in place of each agreeing with the base."""

    def layers(self) -> dict[str, tuple[int, int, int, float]]:
        """Each one's side, inputs, outputs, and the gain of its first weights."""
        fine, middle, coarse = self.widths
        inputs = 12 * (self.blends + 1) + self.blends + NOTES + 1
        return {
            "facts": (1, self.facts, 2 * CODE, 1.0),
            "code": (1, 2 * CODE, CODE, 1.0),
            "biases": (1, CODE, _JUDGE + fine + middle + coarse, 0.2),
            "view": (1, _MEASURES + NOTES, _JUDGE, 1.2),
            "context": (3, _JUDGE, _JUDGE, 0.7),
            "judge": (1, _JUDGE, _JUDGE, 1.0),
            "weights": (1, _JUDGE, self.blends, 0.3),
            "stem": (1, inputs, fine, 1.0),
            "fine_0": (3, fine, fine, 0.7),
            "down_0": (1, 4 * fine, middle, 1.2),
            "middle_0": (3, middle, middle, 0.7),
            "down_1": (1, 4 * middle, coarse, 1.2),
            "coarse_0": (3, coarse, coarse, 1.2),
            "coarse_1": (3, coarse, coarse, 0.3),
            "up_1": (1, coarse, 4 * middle, 0.3),
            "middle_1": (3, middle, middle, 0.3),
            "up_0": (1, middle, 4 * fine, 0.3),
            "fine_1": (3, fine, fine, 1.2),
            "head": (1, fine, 12 * self.zoom**2, 0.0),
            "skip": (1, inputs, 12 * self.zoom**2, 0.0),
        }


def initial(key: Array, shape: Shape) -> dict[str, Array]:
    """Kernels are held as matrices, which the optimiser needs."""
    weights = {}
    for index, (name, (side, inputs, outputs, gain)) in enumerate(shape.layers().items()):
        drawn = jax.random.normal(jax.random.fold_in(key, index), (side**2 * inputs, outputs))
        weights[f"{name}_kernel"] = gain / math.sqrt(len(drawn)) * drawn
        weights[f"{name}_bias"] = jnp.zeros(outputs)
    return weights


def correction(shape: Shape, weights: Weights, evidence: Evidence, code: Array) -> Array:
    """What to add to each base of a batch: (n, 3, 4 zoom², height / 2, width / 2).

    With a zoom, it is added to the enlarged base, and the third axis runs over rows and columns.
    `code` is zero unless inner steps have moved it.
    """
    layer = functools.partial(_layer, weights)
    code = code + layer("code", jax.nn.relu(layer("facts", evidence.facts)))
    fine, middle, _ = shape.widths
    cuts = [_JUDGE, _JUDGE + fine, _JUDGE + fine + middle]
    biases = jnp.split(layer("biases", code)[:, None, None], cuts, -1)

    scale = evidence.scale[:, None, None, None, None]
    base, *others = evidence.views
    changes = [fence((x - base) / scale) for x in others]
    shares = _shares(weights, _measures(changes, paired=shape.paired), evidence.notes, biases[0])
    fine_shares = doubled(shares[:, :, 1:])
    blends = [
        fence(_total([fine_shares[:, b, k, None, None] * x for k, x in enumerate(changes)]))
        for b in range(shape.blends)
    ]

    surround = doubled(doubled(_blurred(block_sums(_total(_split(base, 2)) / 64, 4), 1)))
    centre = jnp.zeros(3).at[0].set(BRIGHTEST / 2)[:, None, None]
    picture = _PICTURE_GAIN * ((base - surround[:, :, None]) / scale + blends[0])
    parts = [picture, blends[0] / 2, *(x - blends[0] for x in blends[1:])]
    sureness = jnp.sqrt(_total(_split(shares**2, 2)))
    noted = _total([shares[:, 0, k, None] * evidence.notes[:, k] for k in range(shares.shape[2])])
    remarks = doubled(jnp.concatenate([2 * sureness - 1, noted[:, 1:]], 1))
    tone = (surround - centre)[:, :2] / (BRIGHTEST / 2)
    planes = [*(fence(lax.collapse(fence(x), 1, 3)) for x in parts), remarks, tone]
    found = _channels_first(_clean(weights, _channels_last(jnp.concatenate(planes, 1)), biases[1:]))
    found = fence(found.reshape(len(found), 3, -1, *found.shape[2:]))
    if shape.zoom > 1:
        grid = blends[0].reshape(len(found), 3, 2, 1, 2, 1, *found.shape[3:])
        blends[0] = fence(lax.collapse(grid.repeat(shape.zoom, 3).repeat(shape.zoom, 5), 2, 6))
    return (blends[0] + _OUTPUT_GAIN * found) * scale


def _measures(changes: list[Array], *, paired: bool) -> Array:
    """(n, views, measures, height / 4, width / 4): how far each view is from the others."""
    changes = [jnp.zeros_like(changes[0]), *changes]
    mean = fence(_total([x[:, 0] for x in changes]) / len(changes))
    sums = []
    for index, change in enumerate(changes):
        # The base of a paired set is the mean of its first pair.
        rival = changes[1 + ((index - 1) ^ 1)] if paired and index else None
        apart = change if rival is None else fence(change - rival)
        squares, means = (fence(_total(_split(x, 2))) for x in (apart**2, apart))
        odd = _total(_split((change[:, 0] - mean) ** 2, 1))
        parts = [squares[:, 0], squares[:, 1] + squares[:, 2], odd, *_split(means, 1)]
        sums.append(block_sums(fence(jnp.stack(parts, 1)), 2))
    x = fence(jnp.stack(sums, 1))
    low = jnp.stack([x[:, :, 3] ** 2, x[:, :, 4] ** 2 + x[:, :, 5] ** 2], 2) / 16
    near = fence(jnp.concatenate([x[:, :, :3], low], 2) / 16)
    wide = _blurred(near, 1)
    energies = jnp.concatenate([near, wide, _blurred(wide[:, :, :1], 3)], 2)
    return jnp.log(fence(energies) + 0.02) / 2


def _shares(weights: Weights, measures: Array, notes: Array, bias: Array) -> Array:
    """(n, blends, views, height / 4, width / 4). One judge serves every view, so any number do."""
    layer, (batch, count) = functools.partial(_layer, weights), notes.shape[:2]
    seen = _channels_last(lax.collapse(fence(jnp.concatenate([measures, notes], 2)), 0, 2))
    seen = fence(layer("view", seen).reshape(batch, count, *seen.shape[1:3], -1))
    seen = fence(jax.nn.relu(seen + bias[:, None]))
    context = layer("context", fence(_total(_split(seen, 1)) / count))
    judged = fence(jax.nn.relu(layer("judge", seen) + context[:, None]))
    logits = _channels_first(lax.collapse(layer("weights", judged), 0, 2))
    logits = fence(logits.reshape(batch, count, *logits.shape[1:]).swapaxes(1, 2))
    by_view = _split(2 * logits + _ABSENT * (notes[:, None, :, 0] - 1), 2)
    top = lax.stop_gradient(fence(functools.reduce(jnp.maximum, by_view)))
    odds = fence(jnp.stack([jnp.exp(x - top) for x in by_view], 2))
    return fence(odds / fence(_total(_split(odds, 2)))[:, :, None])


def _clean(weights: Weights, inputs: Array, biases: list[Array]) -> Array:
    """A U-Net."""
    layer = functools.partial(_layer, weights)

    def relu(x: Array) -> Array:
        return fence(jax.nn.relu(x))

    def down(name: str, x: Array) -> Array:
        return layer(name, fence(rearrange(x, "n (h y) (w x) c -> n h w (y x c)", y=2, x=2)))

    def up(name: str, x: Array) -> Array:
        return fence(rearrange(fence(layer(name, x)), "n h w (y x c) -> n (h y) (w x) c", y=2, x=2))

    fine = fence(layer("stem", inputs) + biases[0])
    fine = relu(fine + layer("fine_0", fine))
    middle = relu(down("down_0", fine) + biases[1])
    middle = relu(middle + layer("middle_0", middle))
    coarse = relu(down("down_1", middle) + biases[2])
    coarse = relu(coarse + layer("coarse_1", relu(layer("coarse_0", coarse))))
    middle = relu(middle + up("up_1", coarse))
    middle = relu(middle + layer("middle_1", middle))
    fine = relu(layer("fine_1", relu(fine + up("up_0", middle))))
    return layer("head", fine) + layer("skip", inputs)


def _layer(weights: Weights, name: str, x: Array) -> Array:
    kernel, bias = weights[f"{name}_kernel"], weights[f"{name}_bias"]
    if len(kernel) == x.shape[-1]:
        flat = fence(lax.collapse(x, 0, -1))
        return fence(fence(flat @ kernel).reshape(*x.shape[:-1], -1)) + bias
    return _convolved(x, kernel.reshape(3, 3, x.shape[-1], -1)) + bias


@jax.custom_jvp
def _convolved(x: Array, kernel: Array) -> Array:
    """At these widths, XLA's own kernel is up to twice as fast, though not for the gradients."""
    layout = "NHWC", "HWIO", "NHWC"
    return fence(lax.conv_general_dilated(fence(x), kernel, (1, 1), "SAME", None, None, layout))


_convolved.defjvp(functools.partial(jax.jvp, convolve))


def _split(x: Array, axis: int) -> list[Array]:
    return list(jnp.unstack(x, axis=axis))


def _total(terms: list[Array]) -> Array:
    """Written out, since XLA's CPU backend is slow to sum over a short axis."""
    return sum(terms[1:], terms[0])


def _blurred(x: Array, step: int) -> Array:
    """The mean of nine values that are so far apart."""
    for axis in (x.ndim - 2, x.ndim - 1):
        margins = [(step, step) if at == axis else (0, 0) for at in range(x.ndim)]
        padded, length = fence(jnp.pad(x, margins, "edge")), x.shape[axis]
        shifts = [lax.slice_in_dim(padded, k * step, k * step + length, 1, axis) for k in range(3)]
        x = fence(_total(shifts) / 3)
    return x


def doubled(x: Array) -> Array:
    """Twice the rows and columns, linearly interpolated."""
    for axis in (x.ndim - 1, x.ndim - 2):
        margins = [(1, 1) if at == axis else (0, 0) for at in range(x.ndim)]
        padded, length = fence(jnp.pad(x, margins, "edge")), x.shape[axis]
        sides = [lax.slice_in_dim(padded, k, k + length, 1, axis) for k in (0, 2)]
        halves = fence(jnp.stack([fence(0.75 * x + 0.25 * side) for side in sides], axis + 1))
        x = fence(lax.collapse(halves, axis, axis + 2))
    return x


def _channels_last(x: Array) -> Array:
    flat = fence(lax.collapse(fence(x), 2))
    return fence(fence(flat.swapaxes(1, 2)).reshape(len(x), *x.shape[2:], -1))


def _channels_first(x: Array) -> Array:
    flat = fence(lax.collapse(fence(x), 1, 3))
    return fence(fence(flat.swapaxes(1, 2)).reshape(len(x), -1, *x.shape[1:3]))
