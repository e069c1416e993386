"""Reads the masks of `inpaint`: bright where a pixel is to be filled."""

import contextlib
import itertools
import logging
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from jaxnerv.errors import InputError
from jaxnerv.video.pixels import centre_crop
from jaxnerv.video.read import Source, open_video
from jaxnerv.video.source import VideoSource

_log = logging.getLogger(__name__)

_MOST_TONES = 8
_LABELS = 32  # a mask with nothing brighter holds labels, such as 0 and 1, not shades


class Mask:
    """One image or one per frame, checked against a video before anything is fitted."""

    def __init__(
        self,
        mask: Source,
        video: VideoSource,
        whole: VideoSource,
        frames: slice | None,
        *,
        invert: bool = False,
    ) -> None:
        """`video` is `whole` after `frames`, cropping and resizing. A mask may suit either."""
        self._size, count = (video.width, video.height), len(video.timing())
        name = f"The mask {os.fspath(mask)}" if isinstance(mask, str | os.PathLike) else "The mask"
        mask, self._invert = _as_frames(_by_transparency(mask), whole.width), invert
        self._source = open_video(mask)
        width, height = self._source.width, self._source.height
        if (width, height) not in (self._size, (whole.width, whole.height)):
            raise InputError(
                f"{name} is {width}x{height}, but the video is {whole.width}x{whole.height}. "
                "Draw it at the video's size."
            )
        self._crop = video.crop if (width, height) == (whole.width, whole.height) else None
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
        if _is_picture(next(iter(self._source))):
            raise InputError(
                f"{name} is a picture, and not two tones. Make it white where the video is to be "
                "filled and black elsewhere, or erase that part of it to transparency."
            )
        share = float(np.mean([hidden.mean() for hidden in self]))
        if share == 0:
            raise InputError(
                f"{name} hides nothing. Make it white where the video is to be filled."
            )
        if share == 1:
            raise InputError(
                f"{name} hides everything, which leaves nothing to learn from. Make it white only "
                "where the video is to be filled, and black elsewhere."
            )
        if share > 0.5 and not invert:
            _log.warning(f"{name} hides {share:.0%} of the video. --invert-mask fills the rest.")
        else:
            _log.info(f"{name} hides {share:.1%} of the video.")

    def __iter__(self) -> Iterator[np.ndarray]:
        """For each frame, (height, width) that is true where a pixel is hidden."""
        for frame in self._source:
            marked = (frame.max(-1) > self._threshold) != self._invert
            hidden = _covering(centre_crop(marked, self._crop, name="The mask"), self._size)
            yield from itertools.repeat(hidden, self._repeats)


def _by_transparency(mask: Source) -> Source:
    """An image with a hole erased in it, or with black marks on a clear layer, as that shape."""
    if not (isinstance(mask, str | os.PathLike) and Path(mask).is_file()):
        return mask
    formats = ("PNG", "WEBP", "TIFF")
    damage = (OSError, ValueError, SyntaxError, Image.DecompressionBombError)
    with contextlib.suppress(*damage), Image.open(mask, formats=formats) as image:
        if image.has_transparency_data and getattr(image, "n_frames", 1) == 1:
            pixels = np.array(image.convert("RGBA"))
            clear = pixels[..., 3] <= pixels[..., 3].max() // 2
            if clear.any() and not clear.all():
                drawn = pixels[~clear, :3]
                if _is_picture(drawn):
                    return clear
                if drawn.max() < _LABELS:  # all black: the smaller part is the mark
                    return clear if clear.mean() < 0.5 else ~clear
    return mask  # open_video flattens it onto black, or explains what is wrong


def _is_picture(frame: np.ndarray) -> bool:
    """Whether much of it is neither black nor one of a few tones, as soft edges and labels are."""
    tones = np.bincount((frame.reshape(-1, 3) // 16) @ [256, 16, 1])
    return bool(np.sort(tones)[:-_MOST_TONES].sum() > 0.3 * tones.sum())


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
