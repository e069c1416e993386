"""Chooses everything about one frame, against its decoded references."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.methods.predictive import coefficients, motion, pictures, rounding, syntax
from jaxnerv.methods.predictive.contexts import Context
from jaxnerv.methods.predictive.motion import StoredMotion
from jaxnerv.methods.predictive.motion_search import MotionSearch
from jaxnerv.methods.predictive.pictures import Picture
from jaxnerv.methods.predictive.shared import Shared
from jaxnerv.methods.predictive.steps import COARSEST, FINENESS, index_of
from jaxnerv.methods.predictive.syntax import Slot, Steps

_STEP_BITS = 8.5  # what a squared step of error is worth
_LEAST_SPREAD = 3.0  # of the cells' ideal steps, in indices, for zones to pay
_MANY_CELLS = 5000  # beyond which zones are larger, since each gets fewer bits


class CodedFrame(NamedTuple):
    """All that is stored of a frame."""

    motion: StoredMotion | None
    steps: Steps
    low: np.ndarray
    presence: list[bool]
    """Of each plane of each level, in the order of coding."""
    strengths: np.ndarray
    symbols: np.ndarray
    """(2, count): each symbol, and its table."""


class Lesson(NamedTuple):
    """What the shared networks are trained on."""

    contexts: list[Context]
    planes: Array
    remainder: Array
    prediction: Array
    zones: np.ndarray
    target: Array


def encode_frame(
    shared: Shared,
    slot: Slot,
    references: Sequence[Picture],
    target: Array,
    worth: np.ndarray,
    *,
    flows: Sequence[np.ndarray],
    stored: StoredMotion | None = None,
    observe: Callable[[Lesson], None] | None = None,
) -> tuple[CodedFrame, Picture]:
    """With the picture that a decoder will have.

    Args:
      worth: For each cell, in bits per squared unit of error.
      flows: From the frame's source into each reference's. The search for motion starts there.
      stored: Motion to use in place of a search.
    """
    count, moved = len(references), None
    if references:
        inherited = pictures.inheritance_from(references, slot.times)
        if stored is None:
            search = MotionSearch(target[0], [x.planes[0] for x in references], slot.times, worth)
            stored = search.fit(flows, inherited)
        moved = motion.motion_of(stored, inherited, slot.times)
    prediction = pictures.predict(references, moved, target.shape[1:])
    steps = _choose_steps(worth)
    zones = steps.zones(syntax.zone_shape(worth.shape))
    predicted, hints = pictures.take_apart(prediction, zones)
    wanted, low = jax.device_get(_wanted(target, prediction, predicted, zones, worth))
    low = (np.sign(low) * np.floor(np.abs(low) + (0.25 if count else 0.45))).astype(np.int32)
    runs: list[rounding.Symbols] = []

    def fill(context: Context, level: int, plane: int) -> None:
        runs.append(rounding.round_plane(shared.entropy, context, plane, wanted[level]))

    contexts = coefficients.fill_levels(jax.device_get(hints), count, fill)
    coded = [(x.values, x.damping) for x in contexts]
    planes, remainder = pictures.rebuild(prediction, predicted, coded, low, zones)
    if observe:
        observe(Lesson(contexts, planes, remainder, prediction, zones, target))
    correction = pictures.correction(shared.cleanup, planes, remainder, prediction, zones, count)
    strengths = np.asarray(_best_strengths(target, planes, correction))
    planes = pictures.corrected(planes, correction, strengths)
    pairs = [np.array(x, np.uint8) for run in runs for x in run]
    symbols = np.concatenate([np.zeros((2, 0), np.uint8), *pairs], 1)
    frame = CodedFrame(stored, steps, low, list(map(bool, runs)), strengths, symbols)
    return frame, pictures.picture_of(planes, moved, references)


@quick_jit
def _wanted(
    target: Array, prediction: Array, predicted: Sequence[Array], zones: Array, worth: Array
) -> tuple[list[rounding.Wanted], Array]:
    return rounding.wanted_of(target - prediction[:3], predicted, zones, worth)


@quick_jit
def _best_strengths(target: Array, planes: Array, correction: Array) -> Array:
    wanted, offered = (target - planes).astype(jnp.float32), correction.astype(jnp.float32)
    best = jnp.sum(wanted * offered, (1, 2)) / (jnp.sum(offered**2, (1, 2)) + 1)
    return jnp.clip(jnp.rint(4 * best), 0, syntax.STRONGEST).astype(jnp.int32)


def _choose_steps(worth: np.ndarray) -> Steps:
    ideal = index_of(FINENESS * np.sqrt(_STEP_BITS / worth)).clip(0, COARSEST)
    side = (
        len(syntax.ZONE_SIDES) - 1 if ideal.std() < _LEAST_SPREAD else int(worth.size > _MANY_CELLS)
    )
    rows, columns = np.indices(worth.shape) // (syntax.ZONE_CELLS * syntax.ZONE_SIDES[side])
    owners = (rows * (columns.max() + 1) + columns).ravel()
    means = (np.bincount(owners, ideal.ravel()) / np.bincount(owners)).reshape(rows.max() + 1, -1)
    base = round(float(np.median(means)))
    return Steps(base, side, np.rint((means - base) / syntax.ZONE_GRAIN).astype(np.int32))
