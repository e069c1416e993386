"""Y4M and headerless YUV, which codecs' own tools read."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.outputs import STANDARD_OUTPUT, atomic_output
from jaxnerv.video import raw_names
from jaxnerv.video.colour import ColourConverter
from jaxnerv.video.notices import Notices
from jaxnerv.video.timing import Timing

_MOST_TERM = 100_000


def write_uncompressed(
    path: str | os.PathLike[str],
    frames: Iterable[np.ndarray],
    *,
    size: tuple[int, int],
    timing: Timing | Fraction,
    aspect: Fraction,
    notices: Notices,
) -> None:
    """Neither has a tag for colour, so this writes what a reader assumes or a .yuv's name says."""
    is_raw = Path(path).suffix.lower() == ".yuv"
    check_name(path, size)
    named = raw_names.parse(Path(path).name if is_raw else "")
    if isinstance(timing, Timing) and not timing.is_constant:
        notices.warn("this format has one frame rate, so uneven timing is lost.")
    rate = (timing.rate if isinstance(timing, Timing) else timing).limit_denominator(_MOST_TERM)
    aspect = aspect.limit_denominator(_MOST_TERM)
    converter = ColourConverter(named.matrix or "bt601")
    packer = av.CodecContext.create("rawvideo", "w")
    packer.width, packer.height, packer.pix_fmt = *size, named.pixel_format
    with _opened(path) as file:
        if not is_raw:
            ratios = "F{}:{} Ip A{}:{}".format(*rate.as_integer_ratio(), *aspect.as_integer_ratio())
            header = f"YUV4MPEG2 W{size[0]} H{size[1]} {ratios} C420jpeg XCOLORRANGE=LIMITED\n"
            file.write(header.encode())
        for frame in frames:
            (packet,) = packer.encode(converter.from_rgb(frame, named.pixel_format))
            file.write(b"FRAME\n" * (not is_raw) + bytes(packet))


def check_name(path: str | os.PathLike[str], size: tuple[int, int]) -> None:
    """Refuses a .yuv whose name describes other frames than it would hold."""
    named = raw_names.parse(Path(path).name if Path(path).suffix.lower() == ".yuv" else "")
    if named.size not in (None, size):
        raise InputError("{} would hold frames of {}x{}. Name it so.".format(path, *size))
    if named.pixel_format == "yv12" or named.matrix == "bt2020":
        raise InputError(f"Cannot write {path}: neither YV12 nor BT.2020 is written.")
    try:
        av.VideoFormat(named.pixel_format)
    except ValueError as error:
        raise InputError(
            f"Cannot write {path}: its name says {named.pixel_format}, which is no pixel format. "
            "Name another, such as yuv420p10le."
        ) from error


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    if os.fspath(path) == STANDARD_OUTPUT:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with atomic_output(path) as temporary, temporary.open("wb") as file:
            yield file
