"""A whole video in memory."""

import dataclasses
from fractions import Fraction

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.timing import Timing


@dataclasses.dataclass(frozen=True, eq=False)
class Video:
    """Frames, with what a player needs to show them.

    Attributes:
        frames: uint8 RGB, (time, height, width, 3).
        timing: When each frame is shown.
        pixel_aspect: A pixel's displayed width over its height.

    Examples:
        >>> video = jaxnerv.read_video(np.zeros((4, 24, 32, 3), np.uint8), fps=30)
        >>> video.frames.shape, video.fps
        ((4, 24, 32, 3), 30.0)
    """

    frames: np.ndarray = dataclasses.field(repr=False)
    timing: Timing
    pixel_aspect: Fraction = Fraction(1)

    def __post_init__(self) -> None:
        shape, dtype = self.frames.shape, self.frames.dtype
        if len(shape) != 4 or shape[-1] != 3 or dtype != np.uint8:
            raise InputError(
                f"A Video's frames are uint8 (time, height, width, 3), not {dtype} {shape}. "
                "read_video(array) converts other kinds."
            )
        if shape[0] != len(self.timing):
            raise InputError(f"There are {shape[0]} frames but {len(self.timing)} timestamps.")

    @property
    def fps(self) -> float:
        """Mean frames per second."""
        return self.timing.fps
