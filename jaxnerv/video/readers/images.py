"""Folders of frames, and image files of one or several pages."""

import contextlib
import functools
import itertools
import struct
from collections.abc import Generator, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.paths import list_images
from jaxnerv.video.pixels import check_frame_size, to_rgb
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp, explained_read_failures
from jaxnerv.video.timing import Timing

# Pillow goes by content, and hands some other formats to external programs.
_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "TIFF", "WEBP")
# What Pillow's parsers raise on damaged data.
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, TypeError, LookupError, struct.error)


class FolderReader(Reader):
    """One image per frame."""

    rendering_can_fail = True

    def __init__(self, folder: Path, notices: Notices, *, any_size: bool = False) -> None:
        """`any_size` admits images of several sizes, for a caller that resizes them."""
        self.notices, self._any_size = notices, any_size
        self._paths = _without_strays(list_images(folder.absolute()), notices)
        if not self._paths:
            raise InputError(
                f"{notices.name} holds no images. Name a video file or a folder of frames."
            )
        self.size = _size_of(self._load(self._paths[0]))
        self.byte_size = sum(path.stat().st_size for path in self._paths)

    def walk(self) -> Generator[PendingFrame, None, None]:
        for path in self._paths:
            yield PendingFrame(functools.partial(self._render, path))

    def _render(self, path: Path) -> np.ndarray:
        frame = self._load(path)
        if not self._any_size:
            remedy = "Remove it, or bring all frames to one size with --resize."
            names = str(path), self._paths[0].name
            _check_same_size(frame, self.size, names=names, remedy=remedy)
        return frame

    def _load(self, path: Path) -> np.ndarray:
        with _open_image(path, str(path)) as image:
            return _upright_rgb(image, self.notices)


class ImageFileReader(Reader):
    """A still image, an animated PNG or WebP, or a TIFF stack."""

    def __init__(self, path: Path, notices: Notices) -> None:
        self.notices = notices
        self.byte_size = path.stat().st_size
        self._path = path.absolute()
        with _open_image(self._path, notices.name) as image:
            self.size = _size_of(_upright_rgb(image, notices))

    def walk(self) -> Generator[PendingFrame, None, None]:
        name = self.notices.name
        with _open_image(self._path, name) as image:
            # The further pictures in a camera's JPEG are previews and depth maps.
            count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
            for index in range(count):
                image.seek(index)
                frame = _upright_rgb(image, self.notices)
                names, remedy = (f"Page {index} of {name}", "page 0"), "Make all pages one size."
                _check_same_size(frame, self.size, names=names, remedy=remedy)
                milliseconds = round(image.info.get("duration", 0))
                yield PendingFrame(frame.copy, Stamp(duration=milliseconds))

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        durations = np.array([stamp.duration for stamp in stamps])
        if durations.min() <= 0:
            return super().timing(stamps)
        return Timing.from_durations(durations, Fraction(1, 1000))


def _without_strays(images: list[Path], notices: Notices) -> list[Path]:
    """Among mostly numbered images, one without a number (cover.jpg) is not a frame."""
    is_numbered = [any(map(str.isdigit, path.stem)) for path in images]
    if all(is_numbered) or 2 * sum(is_numbered) <= len(images):
        return images
    example = images[is_numbered.index(False)].name
    notices.warn(f"images without a frame number, such as {example}, are skipped.")
    return list(itertools.compress(images, is_numbered))


@contextlib.contextmanager
def _open_image(path: Path, name: str) -> Iterator[Image.Image]:
    with explained_read_failures(name), path.open("rb") as file:
        try:
            with Image.open(file, formats=_FORMATS) as image:
                check_frame_size(*image.size, name=name)
                yield image
        except InputError:
            raise
        except Image.DecompressionBombError as error:
            raise InputError(f"{name} has too many pixels. Scale it down first.") from error
        except _DAMAGE as error:
            raise InputError(f"{name} is damaged or not an image. Replace or remove it.") from error


def _upright_rgb(image: Image.Image, notices: Notices) -> np.ndarray:
    image = ImageOps.exif_transpose(image) or image
    # Pillow's own conversion would clip deep greys at 255 rather than scale them.
    if image.mode == "F":
        return to_rgb(np.array(image), notices)
    if image.mode.startswith("I"):
        return to_rgb(np.array(image).clip(0, 65535).astype(np.uint16), notices)
    return to_rgb(
        np.array(image.convert("RGBA" if image.has_transparency_data else "RGB")), notices
    )


def _size_of(frame: np.ndarray) -> tuple[int, int]:
    return frame.shape[1], frame.shape[0]


def _check_same_size(
    frame: np.ndarray, size: tuple[int, int], *, names: tuple[str, str], remedy: str
) -> None:
    width, height = _size_of(frame)
    if (width, height) != size:
        raise InputError(
            f"{names[0]} is {width}x{height} but {names[1]} is {size[0]}x{size[1]}. {remedy}"
        )
