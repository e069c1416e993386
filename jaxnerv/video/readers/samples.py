"""Inputs whose frames are arrays of numbers, on a scale that may have to be found."""

import abc
import contextlib
import functools
from collections.abc import Callable, Generator, Iterator

import numpy as np

from jaxnerv.video.levels import Scale
from jaxnerv.video.notices import Notices
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.reader import PendingFrame, Reader

Loads = Generator[Callable[[], np.ndarray], None, None]


class SampleReader(Reader):
    choices: tuple[str, ...] = ("levels",)
    rendering_can_fail = True

    def __init__(self, notices: Notices, given: RawFormat) -> None:
        self.notices = notices
        self._scale = Scale(self._samples, notices, given.levels)

    @abc.abstractmethod
    def loads(self) -> Loads:
        """For each frame, a function that gives its values. It is valid until the next."""

    def walk(self) -> Generator[PendingFrame, None, None]:
        with contextlib.closing(self.loads()) as loads:
            for load in loads:
                yield PendingFrame(functools.partial(self._render, load))

    def _render(self, load: Callable[[], np.ndarray]) -> np.ndarray:
        return self._scale.to_rgb(load())

    def _samples(self) -> Iterator[np.ndarray]:
        return (load() for load in self.loads())
