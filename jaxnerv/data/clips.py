"""Cuts clips of one size and length from videos of any, with a bounded cache."""

import contextlib
import dataclasses
import itertools
import logging
import math
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from jaxnerv.data.datasets import StoredClip
from jaxnerv.data.footage import Footage, resample
from jaxnerv.errors import InputError
from jaxnerv.video.read import physical_memory

_log = logging.getLogger(__name__)

Augmentation = Literal["none", "mild", "strong"]

_LEAST_CROP = {"none": 1.0, "mild": 0.8, "strong": 0.5}
_PAN = 2.0  # pixels per frame
_MOST_HELD_FRAMES, _MOST_OPEN, _MOST_TRIES = 1000, 20_000, 1000
_CACHE_BYTES = int(min(physical_memory() / 4, 2**33))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClipShape:
    """`frames` frames of `size` (width, height), `stride` source frames apart."""

    size: tuple[int, int]
    frames: int
    stride: int | None = 1
    """None spreads the frames evenly over the whole video."""
    view: tuple[int, int] | None = None
    """Makes clips small tiles, cut from frames that are shrunk to about this size."""
    crop: tuple[int, int] | None = None
    """Only this much of the middle of each video is used."""

    @property
    def span(self) -> int:
        """The most source frames that a clip covers."""
        return sys.maxsize if self.stride is None else (self.frames - 1) * self.stride + 1


class ClipSet:
    """Videos that are decoded when needed. One that can't be read is skipped, with a notice.

    Threads may draw from it at once.
    """

    def __init__(
        self, paths: Sequence[StoredClip], shape: ClipShape, *, cache_bytes: int = _CACHE_BYTES
    ) -> None:
        self.paths, self.shape = list(paths), shape
        self.unreadable: set[StoredClip] = set()
        self._opened: dict[StoredClip, Footage | InputError] = {}
        self._cache_bytes = self._room = cache_bytes
        self._lock, self._opening = threading.Lock(), {x: threading.Lock() for x in self.paths}
        # No larger than the tightest crop needs.
        crop = min(_LEAST_CROP.values())
        self._cover = shape.view or (shape.size[0] / crop, shape.size[1] / crop)

    def openings(self) -> Iterator[tuple[StoredClip, np.ndarray]]:
        """Each readable video's first frames, centre-cropped and averaged down to the shape."""
        for path in self.paths:
            try:
                opening = _cut(Footage(path, cover=self._cover, crop=self.shape.crop), self.shape)
            except InputError as error:
                self._skip(path, error, may_stop=True)
            else:
                yield path, opening

    def sample(self, rng: np.random.Generator, *, augment: Augmentation) -> np.ndarray:
        """A random clip, which depends on `rng` alone and not on what was drawn before."""
        for tries in itertools.count(1):
            path = self.paths[rng.integers(len(self.paths))]
            try:
                return _random_clip(self._footage(path), self.shape, rng, augment)
            except InputError as error:  # the damage may be in this part of it only
                self._skip(path, error, may_stop=tries >= _MOST_TRIES)
        raise AssertionError

    def _footage(self, path: StoredClip) -> Footage:
        with self._opening[path]:
            if (footage := self._opened.get(path)) is None:
                try:
                    footage = Footage(path, cover=self._cover, crop=self.shape.crop)
                except InputError as error:
                    footage = error
                if len(self._opened) < _MOST_OPEN:
                    self._opened[path] = footage
                    if isinstance(footage, Footage) and self._makes_room_for(footage):
                        with contextlib.suppress(InputError):
                            footage.hold()
        if isinstance(footage, InputError):
            raise InputError(str(footage))
        return footage

    def _makes_room_for(self, footage: Footage) -> bool:
        """Decoding a whole video pays only in a set so small that it is drawn again and again."""
        is_small = footage.byte_size * len(self.paths) <= 4 * self._cache_bytes
        with self._lock:
            fits = (
                is_small and footage.count <= _MOST_HELD_FRAMES and footage.byte_size <= self._room
            )
            self._room -= fits * footage.byte_size
        return fits

    def _skip(self, path: StoredClip, error: InputError, *, may_stop: bool) -> None:
        with self._lock:
            is_new = path not in self.unreadable
            self.unreadable.add(path)
            count, is_all = len(self.unreadable), len(self.unreadable) == len(self._opening)
        if is_all and may_stop:
            many = f"None of the {len(self.paths)} clips can be read. " * (len(self.paths) > 1)
            raise InputError(f"{many}{error}") from error
        if is_new and not is_all:
            _log.warning("Skipping an unreadable clip (%d so far). %s", count, error)


def _random_clip(
    video: Footage, shape: ClipShape, rng: np.random.Generator, augment: Augmentation
) -> np.ndarray:
    if shape.view is not None:
        return _random_tile(video, shape, rng, augment)
    zoom = rng.uniform(_LEAST_CROP[augment], 1)
    when, across, down = rng.random(3) if augment != "none" else (0, 0.5, 0.5)
    return _varied(_cut(video, shape, when=when, zoom=zoom, where=(across, down)), rng, augment)


def _cut(
    video: Footage,
    shape: ClipShape,
    *,
    when: float = 0,
    zoom: float = 1,
    where: tuple[float, float] = (0.5, 0.5),
) -> np.ndarray:
    count, height, width = video.count, video.height, video.width
    # A short video is taken at a smaller stride, and a very short one repeats frames.
    span = min(shape.span, count)
    first = math.floor(when * (count - span + 1))
    indices = first + np.linspace(0, span - 1, shape.frames).round().astype(int)
    scale = zoom * min(width / shape.size[0], height / shape.size[1])
    across, down = min(scale * shape.size[0], width), min(scale * shape.size[1], height)
    left, top = where[0] * (width - across), where[1] * (height - down)
    box = (left, top, min(left + across, width), min(top + down, height))
    return np.stack([resample(frame, shape.size, box) for frame in video.frames(indices)])


def _random_tile(
    video: Footage, shape: ClipShape, rng: np.random.Generator, augment: Augmentation
) -> np.ndarray:
    """A tile from anywhere. Strong augmentation also halves the scale, and pans."""
    is_strong, size = augment == "strong", np.array(shape.size[::-1])
    step = 1 + int(is_strong and rng.random() < 0.5)
    if (room := (video.height, video.width) - step * size).min() < 0:
        return _varied(_cut(video, shape, when=rng.random()), rng, augment)
    span = min(shape.span, video.count)
    first = rng.integers(video.count - span + 1)
    indices = first + np.arange(shape.frames) * (span - 1) // max(shape.frames - 1, 1)
    velocity = rng.laplace(0, _PAN * step * rng.random(), 2) * is_strong
    corners = rng.random(2) * room + np.arange(shape.frames)[:, None] * velocity
    corners = corners.clip(0, room).astype(int)
    height, width = step * size
    tile = np.stack(
        [
            frame[top : top + height, left : left + width]
            for frame, (top, left) in zip(video.frames(indices), corners, strict=True)
        ]
    )
    if step == 2:
        rows = tile[:, ::2].astype(np.uint16) + tile[:, 1::2]
        tile = ((rows[:, :, ::2] + rows[:, :, 1::2] + 2) // 4).astype(np.uint8)
    return _varied(tile, rng, augment)


def _varied(clip: np.ndarray, rng: np.random.Generator, augment: Augmentation) -> np.ndarray:
    if augment == "none":
        return clip
    clip = clip[:: rng.choice([1, -1]), :, :: rng.choice([1, -1])]
    return _recolour(clip[:, :: rng.choice([1, -1])], rng) if augment == "strong" else clip


def _recolour(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Swaps channels and bends each one's tone curve, so that few clips cover many colours."""
    gammas = np.exp(rng.normal(0, 0.25) + rng.normal(0, 0.12, (3, 1)))
    curves = np.round(255 * np.linspace(0, 1, 256) ** gammas).astype(np.uint8)
    return np.stack([curves[at][clip[..., at]] for at in rng.permutation(3)], -1)
