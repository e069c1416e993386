"""A PNG, or a folder with one for each frame."""

import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from jaxnerv.errors import InputError

# Files so named count as an earlier output's, and are the only ones that force removes.
FRAME_NAME = re.compile(r"frame_[0-9]{6}\.png")


def write_png(path: Path, frames: Iterator[np.ndarray], *, name: str) -> None:
    frame = next(frames)
    if next(frames, None) is not None:
        raise InputError(
            f"{name} can hold one frame, and there are more. Choose one, as with --frames 0:1, "
            "or name a folder."
        )
    path.write_bytes(to_png(frame))


def write_png_folder(folder: Path, images: Iterable[bytes]) -> None:
    folder.mkdir()
    for index, image in enumerate(images):
        (folder / f"frame_{index:06d}.png").write_bytes(image)


def to_png(frame: np.ndarray) -> bytes:
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(frame).save(file, "PNG", compress_level=3)
    return file.getvalue()
