"""What needs no bits: black bars around every frame, and frames of one colour."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Bars(NamedTuple):
    """The rows and columns at each edge that are black throughout a video."""

    top: int = 0
    bottom: int = 0
    left: int = 0
    right: int = 0

    @classmethod
    def of(cls, model: dict[str, Any]) -> "Bars":
        """From a header's model. Raises ValueError unless they leave a picture."""
        match model.get("bars", [0, 0, 0, 0]):
            case [*sides] if len(sides) == 4 and all(type(x) is int and x >= 0 for x in sides):
                if min(cls(*sides).inner_size(model["size"])) > 0:
                    return cls(*sides)
        raise ValueError("its header has no valid bars")

    def inner_size(self, size: tuple[int, int]) -> tuple[int, int]:
        return size[0] - self.left - self.right, size[1] - self.top - self.bottom

    def removed(self, frames: np.ndarray) -> np.ndarray:
        _, height, width, _ = frames.shape
        return frames[:, self.top : height - self.bottom, self.left : width - self.right]

    def added(self, frame: np.ndarray) -> np.ndarray:
        return np.pad(frame, [self[:2], self[2:], (0, 0)]) if any(self) else frame


def survey(frames: Iterable[np.ndarray]) -> tuple[Bars, list[bool]]:
    """With whether each frame is of one colour."""
    brightest: np.ndarray = np.zeros((), np.uint8)
    is_flat = []
    for frame in frames:
        brightest = np.maximum(brightest, frame)
        is_flat.append(bool((frame[0] == frame[0, 0]).all() and (frame == frame[0]).all()))
    rows, columns = (np.any(brightest, (axis, 2)) for axis in (1, 0))
    return Bars(*(int(x[::way].argmax()) for x in (rows, columns) for way in (1, -1))), is_flat
