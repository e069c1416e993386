"""A .npy file written without knowing its length in advance."""

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np


def write_npy(path: Path, frames: Iterable[np.ndarray], *, size: tuple[int, int]) -> None:
    with path.open("wb") as file:
        _write_header(file, 0, size)
        count = 0
        for frame in frames:
            file.write(frame.data)
            count += 1
        # NumPy pads the header so that the first axis can grow in place.
        file.seek(0)
        _write_header(file, count, size)


def _write_header(file: BinaryIO, count: int, size: tuple[int, int]) -> None:
    header = {"descr": "|u1", "fortran_order": False, "shape": (count, size[1], size[0], 3)}
    np.lib.format.write_array_header_1_0(file, header)
