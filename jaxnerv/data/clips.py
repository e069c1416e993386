"""Cuts clips of one size and length from videos of any, with a bounded cache."""

import dataclasses
import itertools
import logging
import math
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np
from PIL import Image

from jaxnerv.data.datasets import StoredClip
from jaxnerv.data.records import RecordClip
from jaxnerv.errors import InputError
from jaxnerv.video.read import open_video

_log = logging.getLogger(__name__)

Augmentation = Literal["none", "mild", "strong"]

_LEAST_CROP = {"none": 1.0, "mild": 0.8, "strong": 0.5}
_PAN = 2.0  # pixels per frame
_FRAMES_KEPT = 300  # of each training video, from its start
_CACHE_BYTES = 2**31


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClipShape:
    """`frames` frames of `size` (width, height), `stride` source frames apart."""

    size: tuple[int, int]
    frames: int
    stride: int = 1
    view: tuple[int, int] | None = None
    """Makes clips small tiles, cut from frames that are shrunk to about this size."""

    @property
    def span(self) -> int:
        """The source frames that a clip covers."""
        return (self.frames - 1) * self.stride + 1


class ClipSet:
    """Videos that are decoded when needed. One that can't be read is skipped, with a notice."""

    def __init__(
        self, paths: Sequence[StoredClip], shape: ClipShape, *, cache_bytes: int = _CACHE_BYTES
    ) -> None:
        self.paths, self.shape = list(paths), shape
        self.unreadable: set[StoredClip] = set()
        self._cache: OrderedDict[StoredClip, np.ndarray] = OrderedDict()
        self._room = cache_bytes

    def openings(self) -> Iterator[tuple[StoredClip, np.ndarray]]:
        """Each readable video's first frames, centre-cropped and averaged down to the shape."""
        for path in self.paths:
            if (video := self._read(path, self.shape.span)) is not None:
                yield path, _cut(video, self.shape)

    def sample(self, rng: np.random.Generator, *, augment: Augmentation) -> np.ndarray:
        """A random clip, which depends on `rng` alone and not on what was drawn before."""
        video = None
        while video is None:
            video = self._cached(self.paths[rng.integers(len(self.paths))])
        if self.shape.view is not None:
            return _random_tile(video, self.shape, rng, augment)
        zoom = rng.uniform(_LEAST_CROP[augment], 1)
        when, across, down = rng.random(3) if augment != "none" else (0, 0.5, 0.5)
        clip = _cut(video, self.shape, when=when, zoom=zoom, where=(across, down))
        return _varied(clip, rng, augment)

    def _cached(self, path: StoredClip) -> np.ndarray | None:
        if path in self._cache:
            self._cache.move_to_end(path)
            return self._cache[path]
        video = self._read(path, max(_FRAMES_KEPT, self.shape.span))
        if video is not None:
            self._cache[path] = video
            self._room -= video.nbytes
            while self._room < 0:
                self._room += self._cache.popitem(last=False)[1].nbytes
        return video

    def _read(self, path: StoredClip, count: int) -> np.ndarray | None:
        # With all known to be bad, fail again, or `sample` would draw for ever.
        if path in self.unreadable and not self.unreadable.issuperset(self.paths):
            return None
        try:
            return _decode(path, self.shape, count=count)
        except InputError as error:
            self.unreadable.add(path)
            if self.unreadable.issuperset(self.paths):
                many = f"None of the {len(self.paths)} clips can be read. " * (len(self.paths) > 1)
                raise InputError(f"{many}{error}") from error
            _log.warning("Skipping an unreadable clip (%d so far). %s", len(self.unreadable), error)
            return None


def _decode(path: StoredClip, shape: ClipShape, *, count: int) -> np.ndarray:
    """The first frames in square pixels, no larger than the tightest crop needs."""
    if isinstance(path, RecordClip):
        rest = path.frames(count)
        first = next(rest)
        frames: Iterable[np.ndarray] = itertools.chain([first], rest)
        height, width, _ = first.shape
    else:
        frames = source = open_video(path, frames=slice(count))
        width, height = source.display_size
    size, crop = (shape.view, 1.0) if shape.view else (shape.size, min(_LEAST_CROP.values()))
    scale = min(max(size[0] / width, size[1] / height) / crop, 1)
    kept = max(round(width * scale), 1), max(round(height * scale), 1)
    return np.stack([_resample(frame, kept) for frame in frames])


def _cut(
    video: np.ndarray,
    shape: ClipShape,
    *,
    when: float = 0,
    zoom: float = 1,
    where: tuple[float, float] = (0.5, 0.5),
) -> np.ndarray:
    count, height, width, _ = video.shape
    # A short video is taken at a smaller stride, and a very short one repeats frames.
    span = min(shape.span, count)
    first = math.floor(when * (count - span + 1))
    indices = first + np.linspace(0, span - 1, shape.frames).round().astype(int)
    scale = zoom * min(width / shape.size[0], height / shape.size[1])
    across, down = min(scale * shape.size[0], width), min(scale * shape.size[1], height)
    left, top = where[0] * (width - across), where[1] * (height - down)
    box = (left, top, min(left + across, width), min(top + down, height))
    return np.stack([_resample(video[index], shape.size, box) for index in indices])


def _random_tile(
    video: np.ndarray, shape: ClipShape, rng: np.random.Generator, augment: Augmentation
) -> np.ndarray:
    """A tile from anywhere. Strong augmentation also halves the scale, and pans."""
    is_strong, size = augment == "strong", np.array(shape.size[::-1])
    step = 1 + int(is_strong and rng.random() < 0.5)
    if (room := video.shape[1:3] - step * size).min() < 0:
        return _varied(_cut(video, shape, when=rng.random()), rng, augment)
    span = min(shape.span, len(video))
    first = rng.integers(len(video) - span + 1)
    indices = first + np.arange(shape.frames) * (span - 1) // max(shape.frames - 1, 1)
    velocity = rng.laplace(0, _PAN * step * rng.random(), 2) * is_strong
    corners = rng.random(2) * room + np.arange(shape.frames)[:, None] * velocity
    height, width = step * size
    tile = np.stack(
        [
            video[index, top : top + height, left : left + width]
            for index, (top, left) in zip(indices, corners.clip(0, room).astype(int), strict=True)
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


def _resample(
    frame: np.ndarray, size: tuple[int, int], box: tuple[float, float, float, float] | None = None
) -> np.ndarray:
    left, _, right, _ = box or (0, 0, frame.shape[1], 0)
    method = Image.Resampling.BOX if right - left >= size[0] else Image.Resampling.BILINEAR
    return np.asarray(Image.fromarray(frame).resize(size, method, box))


def _recolour(clip: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Swaps channels and bends each one's tone curve, so that few clips cover many colours."""
    gammas = np.exp(rng.normal(0, 0.25) + rng.normal(0, 0.12, (3, 1)))
    curves = np.round(255 * np.linspace(0, 1, 256) ** gammas).astype(np.uint8)
    return np.stack([curves[at][clip[..., at]] for at in rng.permutation(3)], -1)
