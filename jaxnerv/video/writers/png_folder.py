"""A folder with one PNG per frame."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

# Files so named count as an earlier output's, and are the only ones that force removes.
FRAME_NAME = re.compile(r"frame_[0-9]{6}\.png")


def write_png_folder(folder: Path, frames: Iterable[np.ndarray]) -> None:
    from PIL import Image

    folder.mkdir()
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(folder / f"frame_{index:06d}.png", compress_level=3)
