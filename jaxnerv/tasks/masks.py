"""Reads the masks of `inpaint`: bright where a pixel is to be filled."""

import contextlib
import itertools
import os
from collections.abc import Iterator

import numpy as np
from PIL import Image

from jaxnerv.errors import InputError
from jaxnerv.video.read import Source, open_video
from jaxnerv.video.source import VideoSource

_LABELS = 32  # a mask with nothing brighter holds labels, such as 0 and 1, not shades


class Mask:
    """One image or one per frame, checked against a video before anything is fitted."""

    def __init__(self, mask: Source, video: VideoSource, whole: VideoSource, frames: slice | None):
        """`video` is what `frames` and any resizing make of `whole`. A mask may suit either."""
        self._size, count = (video.width, video.height), len(video.timing())
        mask = _as_frames(mask, whole.width)
        self._source = open_video(mask)
        name = "The mask" if self._source.byte_size is None else f"The mask {self._source.name}"
        width, height = self._source.width, self._source.height
        if (width, height) not in (self._size, (whole.width, whole.height)):
            raise InputError(
                f"{name} is {width}x{height}, but the video is {whole.width}x{whole.height}. "
                "Draw it at the video's size."
            )
        length = len(self._source.timing())
        if length != 1 and frames is not None and length == len(whole.timing()):
            self._source = open_video(mask, frames=frames)
        elif length not in (1, count):
            raise InputError(
                f"{name} has {length} frames, but the video has {count}. "
                "Give one image, or one for each frame."
            )
        self._repeats = count // len(self._source.timing())

        brightest = max(int(frame.max()) for frame in self._source)
        # Compression leaves faint ripples around a mask's edges.
        self._threshold = 0 if brightest < _LABELS else brightest // 4
        if not brightest:
            raise InputError(
                f"{name} hides nothing. Make it white where the video is to be filled."
            )
        if all(hidden.all() for hidden in self):
            raise InputError(
                f"{name} hides everything, which leaves nothing to learn from. Make it white only "
                "where the video is to be filled, and black elsewhere."
            )

    def __iter__(self) -> Iterator[np.ndarray]:
        """For each frame, (height, width) that is true where a pixel is hidden."""
        for frame in self._source:
            hidden = _covering(frame.max(-1) > self._threshold, self._size)
            yield from itertools.repeat(hidden, self._repeats)


def _as_frames(mask: Source, width: int) -> Source:
    """Arrays of any type, of (height, width) or (time, height, width), as grey frames."""
    if isinstance(mask, str | os.PathLike) and os.fspath(mask).lower().endswith(".npy"):
        with contextlib.suppress(OSError, ValueError, EOFError):  # open_video explains these
            mask = np.load(mask, mmap_mode="r")
    if not hasattr(mask, "__array__"):
        return mask
    array = np.asarray(mask)
    if array.ndim == 3 and array.shape[-1] <= 4 < width:  # one image, with channels
        array = array[None]
    if array.ndim not in (2, 3):
        return array
    shades = array if array.dtype == np.uint8 else np.uint8(255) * (array != 0)
    return shades.reshape(-1, *array.shape[-2:], 1)


def _covering(hidden: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Resizes so that every pixel that a hidden one bleeds into is hidden too."""
    if hidden.shape == size[::-1]:
        return hidden
    resized = Image.fromarray(hidden.astype(np.float32)).resize(size, Image.Resampling.BICUBIC)
    return np.asarray(resized) != 0
