"""For each task, how a clean shot is spoiled, and which frame is then asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxnerv.restoration import damage
from jaxnerv.restoration.neighbours import DENOISING_VIEWS, UPSCALING_VIEWS
from jaxnerv.restoration.shots import with_subject

Shoot = Callable[[int, tuple[int, int]], np.ndarray]
"""Gives a clean shot of so many frames, of a (width, height)."""

_SIZE, _SMALL_SIZE = (240, 176), (128, 96)
_GIVEN_FRAMES = 6


class Lesson(NamedTuple):
    frames: np.ndarray
    place: float
    truth: np.ndarray
    holes: np.ndarray | None = None


def denoising(random: np.random.Generator, shoot: Shoot) -> Lesson:
    clean, index = _neighbourhood(random, shoot, DENOISING_VIEWS, _SIZE)
    return Lesson(damage.with_noise(random, clean), index, clean[index])


def upscaling(random: np.random.Generator, shoot: Shoot) -> Lesson:
    """The network always doubles, so the truth of a larger factor is shrunk to that."""
    factor, (width, height) = int(random.choice([2, 2, 3, 4, 4])), _SMALL_SIZE
    clean, index = _neighbourhood(random, shoot, UPSCALING_VIEWS, (factor * width, factor * height))
    method = random.choice(["bicubic", "box", "lanczos"], p=[0.55, 0.4, 0.05])
    small = damage.shrunk(clean, factor, method)
    if random.random() < 0.35:
        small = damage.through_x264(small, int(random.integers(14, 29)))
    return Lesson(small, index, damage.shrunk(clean[index, None], factor / 2, "lanczos")[0])


def interpolating(random: np.random.Generator, shoot: Shoot) -> Lesson:
    gap = int(random.choice([2, 2, 2, 3, 4]))
    clean = shoot((_GIVEN_FRAMES - 1) * gap + 1, _SIZE)
    if random.random() < 0.5:
        clean = with_subject(random, clean, shoot(1, _SIZE)[0])
    index = gap * random.integers(_GIVEN_FRAMES - 1) + random.integers(1, gap)
    return Lesson(clean[::gap], index / gap, clean[index])


def inpainting(random: np.random.Generator, shoot: Shoot) -> Lesson:
    clean = shoot(int(random.choice([1, 5, 12, 20], p=[0.05, 0.1, 0.65, 0.2])), _SIZE)
    if random.random() < 0.3:
        clean = with_subject(random, clean, shoot(1, _SIZE)[0])
    holes, index = damage.holes(random, clean.shape[:3]), int(random.integers(len(clean)))
    return Lesson(clean * ~holes[..., None], index, clean[index], holes)


def _neighbourhood(
    random: np.random.Generator, shoot: Shoot, views: int, size: tuple[int, int]
) -> tuple[np.ndarray, int]:
    """Frames and the one to restore: mostly the middle, else near an end, a cut or alone."""
    clean = shoot(views if random.random() < 0.93 else int(random.integers(1, 4)), size)
    if random.random() < 0.05:
        cut = random.integers(len(clean))
        clean[cut:] = clean[cut:, ::-1, ::-1].copy()
    return clean, len(clean) // 2 if random.random() < 0.6 else int(random.integers(len(clean)))
