"""From references, motion and coefficients to a frame: what encoder and decoder both compute."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL
from jaxnerv.layers.overlapped import draw_overlapped
from jaxnerv.layers.wavelet import analyse, synthesise
from jaxnerv.methods.predictive import cleanup
from jaxnerv.methods.predictive.contexts import LEVELS, Hints, hints_of, per_place
from jaxnerv.methods.predictive.edits import HALF
from jaxnerv.methods.predictive.motion import Inheritance, Motion, inheritance
from jaxnerv.methods.predictive.planes import within_range
from jaxnerv.methods.predictive.steps import FINENESS, spread, step_size


class Picture(NamedTuple):
    """A decoded frame, as later ones need it."""

    planes: Array
    motion: Motion | None
    depth: int
    """The length of its longest chain of references."""


def picture_of(planes: Array, motion: Motion | None, references: Sequence[Picture]) -> Picture:
    return Picture(planes, motion, max((x.depth + 1 for x in references), default=0))


def inheritance_from(references: Sequence[Picture], times: Sequence[int]) -> Inheritance:
    """Of two references, one was drawn from the other, so its motion spans this frame."""
    donor = max(range(len(references)), key=lambda x: references[x].depth)
    cells = [x // CELL for x in references[0].planes.shape[1:]]
    return inheritance(cells, times, references[donor].motion, times[donor])


def predict(references: Sequence[Picture], motion: Motion | None, shape: Sequence[int]) -> Array:
    """int32 (4, height, width): the planes, and how the second reference's brightness differs."""
    if motion is None:
        return jnp.zeros((4, *shape), jnp.int32)
    is_blended = motion.shares == HALF
    drawn = []
    for index, (planes, *_) in enumerate(references):
        shares = np.stack(
            [motion.shares if index else 4 - motion.shares, is_blended * (8 * index - 4)]
        )
        drawn.append(
            warp(planes, motion.vectors[..., 2 * index : 2 * index + 2], shares.astype(np.int32))
        )
    return _blend(drawn)


warp = quick_jit(draw_overlapped)


@quick_jit
def _blend(drawn: list[Array]) -> Array:
    return sum(drawn[1:], drawn[0].astype(jnp.int32) + 2) >> 2


@quick_jit
def take_apart(prediction: Array, zones: Array) -> tuple[list[Array], list[Hints]]:
    """The wavelet's levels of a prediction, and what they tell the entropy model."""
    levels = analyse(prediction, LEVELS)[0]
    return levels, hints_of(levels, zones)


@quick_jit
def rebuild(
    prediction: Array,
    predicted: Sequence[Array],
    coded: Sequence[tuple[Array, Array]],
    low: Array,
    zones: Array,
) -> tuple[Array, Array]:
    """The planes before the clean-up, and the remainder in them.

    `predicted` are the prediction's levels, and `coded` each level's values and damping.
    """
    levels = []
    for index, (guess, (values, damping)) in enumerate(zip(predicted, coded, strict=True)):
        level = _dequantised(values[:, : guess.shape[1], : guess.shape[2]], zones, index)
        levels.append(level - (fence(per_place(damping, guess.shape)) * guess[:3] >> 1))
    remainder = synthesise(levels, _dequantised(low, zones, LEVELS))
    return within_range(prediction[:3] + remainder), jnp.clip(remainder, -4096, 4096)


def _dequantised(values: Array, zones: Array, level: int) -> Array:
    steps = fence(spread(step_size(zones), values.shape[1:], 1 << level))
    return (values.astype(jnp.int32) * steps + FINENESS // 2) >> 2


@quick_jit
def correction(
    weights: Mapping[str, Array],
    planes: Array,
    remainder: Array,
    prediction: Array,
    zones: Array,
    references: int,
) -> Array:
    inputs = cleanup.features(
        planes.astype(jnp.int32), remainder, prediction[3], zones, jnp.asarray(references)
    )
    return cleanup.correction(weights, inputs, zones)


@quick_jit
def corrected(planes: Array, correction: Array, strengths: Array) -> Array:
    return within_range(planes + ((correction * strengths[:, None, None] + 2) >> 2))
