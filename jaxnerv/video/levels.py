"""Which values are black and white, in pixels that are not 8-bit."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import FLOAT_RANGE, to_rgb

Levels = tuple[float, float]
_BLOCK = 8


class Survey(NamedTuple):
    """What a whole input's values are like, alpha aside."""

    dtype: np.dtype
    is_grey: bool
    low: float
    high: float
    darkest_block: float
    """The least mean of a block. Noise takes single values below black, but not this."""


class Scale:
    """Makes 8-bit RGB of one input's frames, with the same levels for all of them."""

    def __init__(
        self,
        frames: Callable[[], Iterable[np.ndarray]],
        notices: Notices,
        levels: Levels | None = None,
    ) -> None:
        """`frames` is called once, and only if the levels must be guessed."""
        self._frames, self._notices, self._given = frames, notices, levels

    def to_rgb(self, frame: np.ndarray) -> np.ndarray:
        is_ready = frame.dtype == np.uint8 and self._given in (None, (0, 255))
        if is_ready or frame.dtype.kind not in "iuf":
            return to_rgb(frame, self._notices)
        low, high = self._given or self._guessed
        scaled = np.atleast_3d((frame.astype(np.float64) - low) / (high - low))
        if scaled.shape[2] in (2, 4) and frame.dtype.kind == "u" and frame.itemsize <= 2:
            scaled[..., -1] = frame[..., -1] / np.iinfo(frame.dtype).max
        return to_rgb(np.where(np.isfinite(scaled), scaled.clip(0, 1), np.nan), self._notices)

    @functools.cached_property
    def _guessed(self) -> Levels:
        found = survey(self._frames())
        low, high = guess_levels(found)
        held = f"its values run from {found.low:g} to {found.high:g}"
        if (low, high) == (0, 65535):
            self._notices.warn("16-bit pixels are rounded to 8 bits.")
        elif (low, high) != (0, 1) or found.low < -0.1 or found.high > 1.1:
            self._notices.warn(
                f"{held}. Reading {low:g} as black and {high:g} as white, in 8 bits; "
                "--levels BLACK:WHITE changes that."
            )
        return low, high


def survey(frames: Iterable[np.ndarray]) -> Survey:
    """As far as the frames can be read: damage is reported where a frame is wanted."""
    rows, colours = [], np.zeros((1, 1, 1))
    with contextlib.suppress(InputError):
        for frame in frames:
            channels = np.atleast_3d(frame)
            colours = channels[..., : 3 if channels.shape[2] >= 3 else 1]
            if np.isfinite(colours).all():
                rows.append((float(colours.min()), float(colours.max()), _darkest_block(colours)))
    low, high, darkest = np.array(rows or [(0, 1, 0)], float).T
    return Survey(colours.dtype, colours.shape[2] == 1, low.min(), high.max(), darkest.min())


def guess_levels(found: Survey) -> Levels:
    """The narrowest usual scale that holds the values, or else their own range."""
    dtype, is_grey, low, high, darkest = found
    spread = (low, high) if low < high else (min(low, 0), max(high, 1))
    if dtype.kind == "f":
        if low >= -1.25 and high <= 1.25 and (darkest < -0.1 or low < FLOAT_RANGE[0]):
            return -1, 1
        for white in (1, 255):
            is_within = FLOAT_RANGE[0] * white <= low and high <= FLOAT_RANGE[1] * white
            if is_within and darkest > -0.1 * white and (white == 1 or 32 < high < 384):
                return 0, white
        return spread
    if low < 0 or high > 65535:
        return spread
    white = next(2**bits - 1 for bits in (8, 10, 12, 14, 16) if high < 2**bits)
    # A thermal camera's values lie in a narrow band, far above zero.
    is_narrow = is_grey and white > 255 and 0 < high - low < white / 8
    return spread if is_narrow else (0, white)


def _darkest_block(frame: np.ndarray) -> float:
    if frame.dtype.kind != "f":
        return 0
    tall, wide = (min(side, _BLOCK) for side in frame.shape[:2])
    rows, columns = len(frame) // tall, frame.shape[1] // wide
    blocks = frame[: rows * tall, : columns * wide].reshape(rows, tall, columns, -1)
    return blocks.mean((1, 3), dtype=np.float64).min()
