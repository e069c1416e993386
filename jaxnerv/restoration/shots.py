"""Short clean shots, cut from a stored clip at any scale and pace, for the tasks to learn from."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image

_MOST_SHRINK = 3.5
_PAN, _SHAKE, _ZOOM = 2.5, 0.6, 0.006  # in a frame: pixels, pixels of change, and a share
_TURN = 0.015  # radians in a frame


def cut_shot(
    random: np.random.Generator,
    run: Sequence[np.ndarray],
    count: int,
    size: tuple[int, int],
    *,
    as_filmed: bool = False,
) -> np.ndarray:
    """So many frames of a (width, height), from consecutive ones.

    Unless `as_filmed`, the shot is shrunk at random, and half get a moving camera, since many clips
    were filmed from a tripod. A run that is too short or too small is mirrored.
    """
    stride = min(int(random.choice([1, 1, 2, 3])), max(len(run) // count, 1))
    times = random.integers(max(len(run) - stride * (count - 1), 1)) + stride * np.arange(count)
    times = np.pad(np.arange(len(run)), (0, int(times[-1])), "reflect")[times]
    is_moving = not as_filmed and random.random() < 0.5
    path, zooms = _camera(random, count) if is_moving else (np.zeros((count, 2)), 1)
    halves = np.broadcast_to(np.multiply.outer(zooms, size) / 2, path.shape)
    least, most = (path - halves).min(0), (path + halves).max(0)
    room = 1 if as_filmed else min(np.divide(run[0].shape[1::-1], most - least))
    shrink = 1.0 if room <= 1 else math.exp(random.uniform(0, math.log(min(room, _MOST_SHRINK))))
    needed = np.ceil(shrink * (most - least)).astype(int) + 1
    origin = random.integers(np.maximum(run[0].shape[1::-1] - needed, 0) + 1)
    frames = []
    for time, centre, half in zip(times.tolist(), path, halves, strict=True):
        area = run[time][origin[1] : origin[1] + needed[1], origin[0] : origin[0] + needed[0]]
        margins = [(0, needed[1] - area.shape[0]), (0, needed[0] - area.shape[1]), (0, 0)]
        box = shrink * np.maximum(np.concatenate([centre - half - least, centre + half - least]), 0)
        picture = Image.fromarray(np.pad(area, margins, "symmetric"))
        frames.append(np.asarray(picture.resize(size, Image.Resampling.LANCZOS, tuple(box))))
    return _recoloured(random, np.stack(frames[:: random.choice([-1, 1])]))


def with_subject(random: np.random.Generator, frames: np.ndarray, skin: np.ndarray) -> np.ndarray:
    """With a few rigid parts of another picture in front, which move and turn by themselves.

    Few open clips follow a subject past a background, as hand-held video often does.
    """
    count, height, width, _ = frames.shape
    pictures, times = [Image.fromarray(x) for x in frames], np.arange(count) - count / 2
    middle = random.uniform(0.3, 0.7, 2) * (width, height)
    path = _camera(random, count)[0]
    for _ in range(random.integers(1, 5)):
        halves = height * np.exp(random.uniform(np.log(0.02), np.log(0.3), 2))
        offsets = np.moveaxis(np.indices((height, width))[::-1], 0, -1) - (width / 2, height / 2)
        inside = (1 - np.linalg.norm(offsets / halves, axis=-1)) * halves.min()
        part = Image.fromarray(np.dstack([skin, (255 * inside).clip(0, 255).astype(np.uint8)]))
        angles = random.uniform(0, math.tau) + _TURN * random.normal() ** 3 * times
        places = middle + random.normal(0, height / 8, 2) + path - path[count // 2]
        for picture, angle, place in zip(pictures, angles, places, strict=True):
            shift = tuple(place - (width / 2, height / 2))
            moved = part.rotate(math.degrees(angle), Image.Resampling.BILINEAR, translate=shift)
            picture.paste(moved, mask=moved)
    return np.stack([np.asarray(x) for x in pictures])


def _camera(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's centre, and the share of the size that it sees."""
    pace = random.exponential()
    speeds = _PAN * random.normal(size=2) * (1, 0.5)
    speeds = speeds + _SHAKE * random.random() * random.normal(size=(count, 2)).cumsum(0)
    zooms = np.exp(_ZOOM * pace * random.normal() * np.arange(count))
    return (pace * speeds).cumsum(0), zooms / zooms.min()


def _recoloured(random: np.random.Generator, frames: np.ndarray) -> np.ndarray:
    order = random.permutation(3) if random.random() < 0.3 else np.arange(3)
    tones = 255 * (np.arange(256) / 255) ** math.exp(random.normal(0, 0.15))
    return np.rint(tones).astype(np.uint8)[frames[..., order]]
