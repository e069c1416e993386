"""The four tasks, and all that differs between them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxnerv.restoration import between, holes, lessons, neighbours, noise
from jaxnerv.restoration.evidence import Evidence
from jaxnerv.restoration.network import Shape
from jaxnerv.restoration.scene import Scene


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    scene: type[Scene] = Scene
    evidence: Callable[[Any, Any], Evidence]
    """From such a scene, for a place in it."""
    reach: int
    """How many frames before and after that place it may look at."""
    shape: Shape
    lesson: Callable[[np.random.Generator, lessons.Shoot], lessons.Lesson]
    hardness: float
    """About the share of the base's squared error that the network leaves."""
    crop: int = 64
    """The side of what a training step sees of an example."""


TASKS = {
    "denoise": Task(
        scene=neighbours.NoisyScene,
        evidence=neighbours.for_denoising,
        reach=neighbours.DENOISING_VIEWS - 1,
        shape=Shape(widths=(32, 64, 96), blends=2, facts=noise.FACTS),
        lesson=lessons.denoising,
        hardness=0.08,
    ),
    "inpaint": Task(
        scene=holes.HoleScene,
        evidence=holes.for_inpainting,
        reach=max(holes.DISTANCES),
        shape=Shape(widths=(24, 40, 64), blends=1),
        lesson=lessons.inpainting,
        hardness=0.2,
    ),
    "interpolate": Task(
        evidence=between.for_interpolating,
        reach=2,
        shape=Shape(widths=(24, 40, 48), blends=2, facts=between.FACTS, paired=True),
        lesson=lessons.interpolating,
        hardness=0.7,
    ),
    "upscale": Task(
        evidence=neighbours.for_upscaling,
        reach=neighbours.UPSCALING_VIEWS - 1,
        shape=Shape(widths=(48, 56, 48), blends=3, facts=noise.FACTS, zoom=2),
        lesson=lessons.upscaling,
        hardness=0.5,
        crop=48,
    ),
}
