"""What the network learns from: evidence, and the correction that is wanted of it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from einops import rearrange

from jaxnerv.methods.predictive.planes import UNIT, to_planes
from jaxnerv.restoration.evidence import Evidence, enlarged
from jaxnerv.restoration.lessons import Lesson
from jaxnerv.restoration.shots import cut_shot
from jaxnerv.restoration.table import Task

PRACTICE_CROPS = 4
_LEAST_ERROR = (0.7 * UNIT) ** 2  # 51 dB, beyond which nothing is worth learning


class Example(NamedTuple):
    evidence: Evidence
    wanted: Any
    """int16, in the shape of the network's correction."""
    counts: Any
    """(4, height / 2, width / 2): whether each pixel is scored."""
    floor: Any
    """A squared error that is usual for this frame. Far smaller ones hardly move its PSNR."""


def example_of(task: Task, lesson: Lesson) -> Example:
    evidence = task.evidence(task.scene(lesson.frames, lesson.holes), lesson.place)
    base, side = evidence.views[0], 2 * task.shape.zoom
    base = np.rint(enlarged(base)).astype(np.int16) if side > 2 else np.asarray(base)
    planes = np.asarray(to_planes(lesson.truth))
    wanted = rearrange(planes, "c (h y) (w x) -> c (y x) h w", y=side, x=side) - base
    counts, errors = np.ones((4, *wanted.shape[2:]), bool), wanted
    if lesson.holes is not None:
        counts = rearrange(lesson.holes[int(lesson.place)], "(h y) (w x) -> (y x) h w", y=2, x=2)
        errors = wanted[:, counts]
    floor = task.hardness * np.mean(errors.astype(np.float32) ** 2) + _LEAST_ERROR
    evidence = jax.device_get(evidence._replace(notes=evidence.notes.astype(np.float16)))
    return Example(evidence, wanted, counts, np.float32(floor))


def practice(
    random: np.random.Generator, task: Task, frames: Any, holes: Any, *, count: int
) -> list[Example]:
    """For the inner steps: a damaged video is damaged again, and stands in for the truth."""
    scene = task.scene(frames, holes)
    run = [scene.picture(x) for x in range(len(scene))]
    shoot = partial(cut_shot, random, run, as_filmed=True)
    return [example_of(task, task.lesson(random, shoot)) for _ in range(count)]


def crop(random: np.random.Generator, example: Example, side: int) -> Example:
    """A square around a pixel that is scored, mirrored at random."""
    evidence, wanted, counts, floor = example
    scored = np.flatnonzero(counts[0] | counts[3] | counts[1] | counts[2])
    centre = np.divmod(scored[random.integers(len(scored))], counts.shape[2])
    corner = np.clip(np.subtract(centre, side // 4), 0, np.subtract(counts.shape[1:], side // 2))
    top, left = corner // 2
    down, across = random.choice([-1, 1], 2)

    def phases(x: np.ndarray) -> np.ndarray:
        x = x[..., 2 * top : 2 * top + side // 2, 2 * left : 2 * left + side // 2]
        grid = x.reshape(*x.shape[:-3], int(x.shape[-3] ** 0.5), -1, *x.shape[-2:])
        return grid[..., ::down, ::across, ::down, ::across].reshape(x.shape)

    notes = evidence.notes[..., top : top + side // 4, left : left + side // 4]
    evidence = evidence._replace(
        views=[phases(x) for x in evidence.views],
        notes=notes[..., ::down, ::across].astype(np.float32),
    )
    return Example(evidence, phases(wanted), phases(counts), floor)


def stacked(examples: Sequence[Example]) -> Example:
    return jax.tree.map(lambda *x: np.stack(x), *examples)


def crops(
    random: np.random.Generator, examples: Sequence[Example], count: int, side: int
) -> Example:
    """A batch, in which each of the examples comes in turn."""
    return stacked([crop(random, examples[x % len(examples)], side) for x in range(count)])
