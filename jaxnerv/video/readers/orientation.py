"""The quarter turns and mirrors that a display matrix asks for."""

from typing import NamedTuple, Self

import av
import numpy as np

from jaxnerv.video.notices import Notices


class Orientation(NamedTuple):
    """An optional transpose and then flips, which between them make all eight orientations."""

    transposed: bool = False
    flip_columns: bool = False
    flip_rows: bool = False

    @classmethod
    def of(cls, frame: av.VideoFrame, notices: Notices) -> Self:
        """Reads the matrix itself, as `frame.rotation` is blind to mirroring."""
        matrix = frame.side_data.get("DISPLAYMATRIX")
        if matrix is None:
            return cls()
        # The stored point (x, y) is displayed at (a x + c y, b x + d y).
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
        straight, across = abs(a) + abs(d), abs(b) + abs(c)
        if min(straight, across) > 0.01 * max(straight, across):
            notices.warn("its rotation is rounded to the nearest quarter turn.")
        return cls(True, c < 0, b < 0) if across > straight else cls(False, a < 0, d < 0)

    def apply(self, frame: np.ndarray) -> np.ndarray:
        if self.transposed:
            frame = frame.swapaxes(0, 1)
        rows, columns = (-1 if flip else 1 for flip in (self.flip_rows, self.flip_columns))
        return np.ascontiguousarray(frame[::rows, ::columns])
