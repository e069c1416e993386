"""The part of the frames, and the sizes, at which a video's holes are filled."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from jaxnerv.restoration.holes import depth_of

_MARGIN = 96  # pixels around the holes, in which their motion is found
_DEEP = 11  # squares, from which the network sees too little of what is around a hole
_HALVED_SHARE = 0.6


class Surround(NamedTuple):
    """Slices of rows and columns. By default, the whole frame at its own size alone."""

    near: tuple[slice, ...] = ()
    wide: tuple[slice, ...] = ()
    half: Any = None
    """If a hole is deep, the `wide` part is also filled at half the size, with this surround."""


def surround_of(holes: Iterable[np.ndarray], halvings: int = 2) -> Surround:
    """For the whole video, so that a frame does not depend on how it is cut."""
    ever = functools.reduce(np.logical_or, holes)
    lines = [np.flatnonzero(ever.any(axis)).tolist() for axis in (1, 0)]
    near, wide = (
        tuple(slice(max(x[0] - margin, 0), x[-1] + 1 + margin) for x in lines)
        for margin in (_MARGIN, _MARGIN << halvings)
    )
    if not halvings or depth_of(ever).max() < _DEEP:
        return Surround(near)
    return Surround(near, wide, surround_of([halved(ever[wide])], halvings - 1))


def halved(picture: np.ndarray) -> np.ndarray:
    """A frame, or a hole, in which whatever a hidden pixel touches stays hidden."""
    if picture.dtype == bool:
        return halved(np.uint8(255) * picture) > 0
    return np.asarray(Image.fromarray(picture).reduce(2))


def toned(made: np.ndarray, small: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Moves the broad tones in a hole towards those of a `halved` frame, and keeps the detail."""
    picture = Image.fromarray(made)
    broad = picture.reduce(4), Image.fromarray(small).reduce(2)
    box = (0, 0, picture.width / 4, picture.height / 4)
    own, wanted = (np.asarray(x.resize(picture.size, Image.Resampling.BICUBIC, box)) for x in broad)
    change, made = wanted[hole] - own[hole].astype(np.float32), made.copy()
    made[hole] = np.rint(made[hole] + _HALVED_SHARE * change).clip(0, 255)
    return made
