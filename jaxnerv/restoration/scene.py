"""A run of frames, and the codec's motion between any two of them, found when first needed."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.motion import CELL
from jaxnerv.methods.predictive import flow
from jaxnerv.methods.predictive.flow import Flow, Pyramid
from jaxnerv.methods.predictive.planes import to_planes

Kept = TypeVar("Kept")

_LARGE = 640  # from this shorter side on, motion is found at half the size


class Scene:
    """What it gives for some frames depends on those frames and the ones between them alone."""

    def __init__(self, frames: Any, holes: Any = None) -> None:
        """Sequences of uint8 (height, width, 3), and of (height, width) that is true if hidden."""
        self.frames, self.holes = frames, holes
        self._shrink = 2 if min(frames[0].shape[:2]) >= _LARGE else 1
        self._kept: dict[tuple[Any, ...], Any] = {}

    def __len__(self) -> int:
        return len(self.frames)

    def planes(self, index: int) -> Array:
        return self.kept("planes", (index,), lambda: to_planes(self.picture(index)))

    def picture(self, index: int) -> np.ndarray:
        """The frame that is aligned. A subclass may mend it first."""
        return self.frames[index]

    def contrast(self, index: int) -> np.ndarray:
        """The squared error of each cell's own mean."""
        return self._for_each_cell(self._pyramid(index).contrast)

    def flow(self, source: int, target: int) -> Flow:
        """Where the cells of one frame lie in another."""
        return self.kept("flow", (source, target), lambda: self._find(source, target))

    def kept(self, kind: str, indices: tuple[int, ...], find: Callable[[], Kept]) -> Kept:
        """What `find` gives, until one of those frames is forgotten."""
        if (key := (kind, *indices)) not in self._kept:
            self._kept[key] = find()
        return self._kept[key]

    def forget_before(self, index: int) -> None:
        self._kept = {key: x for key, x in self._kept.items() if min(key[1:]) >= index}

    def _pyramid(self, index: int) -> Pyramid:
        def find() -> Pyramid:
            planes = self.planes(index)
            return Pyramid(_halved(planes) if self._shrink > 1 else planes[0])

        return self.kept("pyramid", (index,), find)

    def _find(self, source: int, target: int) -> Flow:
        found = self._search(source, target)
        vectors = self._for_each_cell(self._shrink * median_of_nine(found.vectors))
        return self._completed(Flow(vectors, self._for_each_cell(found.errors)), source, target)

    def _search(self, source: int, target: int) -> Flow:
        pyramids, shrink = (self._pyramid(source), self._pyramid(target)), self._shrink
        if target == source + 1:
            return flow.find_flow(*pyramids)
        return flow.refine_flow(
            *pyramids, self._guess(source, target)[::shrink, ::shrink] // shrink
        )

    def _guess(self, source: int, target: int) -> np.ndarray:
        if target == source - 1:
            return flow.inverted(self.flow(target, source).vectors)
        # By halves, so that other frames have mostly found both legs already.
        leg = 1 << int(abs(target - source) - 1).bit_length() - 1
        middle = source + leg if target > source else source - leg
        return flow.chained(self.flow(source, middle).vectors, self.flow(middle, target).vectors)

    def _for_each_cell(self, values: np.ndarray) -> np.ndarray:
        rows, columns = (-(-side // CELL) for side in self.frames[0].shape[:2])
        return values.repeat(self._shrink, 0).repeat(self._shrink, 1)[:rows, :columns]

    def _completed(self, found: Flow, source: int, target: int) -> Flow:
        return found


class ThoroughScene(Scene):
    """Searches each direction afresh, and twice at the small sizes, where fast motion is found."""

    def _search(self, source: int, target: int) -> Flow:
        return flow.find_flow(self._pyramid(source), self._pyramid(target), median_of_nine)


@quick_jit
def _halved(planes: Array) -> Array:
    return flow.halved(planes[0])


def median_of_nine(values: np.ndarray) -> np.ndarray:
    """Over each cell and those around it, for (rows, columns, channels)."""
    x = np.pad(values, [(1, 1), (1, 1), (0, 0)], "edge")
    low, middle, high = _sorted(x[:-2], x[1:-1], x[2:])
    low, middle, high = (_sorted(y[:, :-2], y[:, 1:-1], y[:, 2:]) for y in (low, middle, high))
    return _sorted(low[2], middle[1], high[0])[1]


def _sorted(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Any:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)
