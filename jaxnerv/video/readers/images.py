"""Folders of frames, and image files of one or several pages."""

import contextlib
import functools
import re
import struct
from collections.abc import Generator, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from jaxnerv.errors import InputError
from jaxnerv.video import extras
from jaxnerv.video.levels import Scale
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import check_frame_size
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp, explained_read_failures
from jaxnerv.video.readers.samples import Loads, SampleReader
from jaxnerv.video.series import frames_in_order
from jaxnerv.video.timing import Timing

# Pillow goes by content, and hands some other formats to external programs.
_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "TIFF", "WEBP")
# What Pillow's parsers raise on damaged data.
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, TypeError, LookupError, struct.error)
_CLOCK_RATE = 50_400_000  # a multiple of every usual frame rate, NTSC's among them


class FolderReader(SampleReader):
    """One image per frame."""

    choices = ("levels", "series")

    def __init__(
        self, images: list[Path], notices: Notices, given: RawFormat, *, any_size: bool = False
    ) -> None:
        """`any_size` admits images of several sizes, for a caller that resizes them."""
        super().__init__(notices, given)
        self._any_size = any_size
        self._paths = frames_in_order([x.absolute() for x in images], given.series, notices)
        self.size = _size_of(self._load(self._paths[0]))
        self.byte_size = sum(path.stat().st_size for path in self._paths)

    def loads(self) -> Loads:
        return (functools.partial(self._checked, path) for path in self._paths)

    def _checked(self, path: Path) -> np.ndarray:
        frame = self._load(path)
        if not self._any_size:
            remedy = "Remove it, or bring all frames to one size with --resize."
            names = str(path), self._paths[0].name
            _check_same_size(frame, self.size, names=names, remedy=remedy)
        return frame

    def _load(self, path: Path) -> np.ndarray:
        with _open_image(path, str(path)) as image:
            return _upright(image, self.notices)


class ImageFileReader(Reader):
    """A still image, an animated PNG or WebP, or a TIFF of plain pages."""

    choices = ("levels",)
    rendering_can_fail = True

    def __init__(self, path: Path, notices: Notices, given: RawFormat) -> None:
        self.notices = notices
        self.byte_size = path.stat().st_size
        self._path = path.absolute()
        self._scale = Scale(lambda: (x for x, _ in self._pages()), notices, given.levels)
        with _open_image(self._path, notices.name) as image:
            self.size = _size_of(_upright(image, notices))

    def walk(self) -> Generator[PendingFrame, None, None]:
        with contextlib.closing(self._pages()) as pages:
            for frame, stamp in pages:
                yield PendingFrame(functools.partial(self._scale.to_rgb, frame), stamp)

    def _pages(self) -> Generator[tuple[np.ndarray, Stamp], None, None]:
        name = self.notices.name
        with _open_image(self._path, name) as image:
            # The further pictures in a camera's JPEG or HEIC are previews and depth maps.
            count = 1 if image.format in ("MPO", "HEIF") else getattr(image, "n_frames", 1)
            # A PNG's default image is for viewers that cannot animate.
            for index in range(count > 1 and bool(image.info.get("default_image")), count):
                if count > 1:
                    image.seek(index)
                frame = _upright(image, self.notices)
                names, remedy = (f"Page {index} of {name}", "page 0"), "Make all pages one size."
                _check_same_size(frame, self.size, names=names, remedy=remedy)
                ticks = round(image.info.get("duration", 0) * _CLOCK_RATE / 1000)
                yield frame, Stamp(duration=ticks)

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        durations = np.array([stamp.duration for stamp in stamps])
        if durations.min() <= 0:
            return super().timing(stamps)
        return Timing.from_durations(durations, Fraction(1, _CLOCK_RATE))


def is_plain_tiff(path: Path, *, strictly: bool) -> bool:
    """Whether each page is a frame that Pillow reads; `strictly`, with its depth and rate too."""
    with contextlib.suppress(InputError), _open_image(path, "") as image:
        text = str(getattr(image, "tag_v2", {}).get(270, ""))
        pages = getattr(image, "n_frames", 1)
        if text.startswith("ImageJ"):
            counts = dict(re.findall(r"^(images|channels|slices|frames)=(\d+)", text, re.M))
            axes = [name for name, x in counts.items() if x != "1" and name != "images"]
            is_simple = axes in ([], ["slices"], ["frames"])
            return not strictly and is_simple and counts.get("images", "1") == str(pages)
        if "<OME" in text:
            sizes = dict(re.findall(r'Size([TZC])="(\d+)"', text))
            return not strictly and str(pages) in (sizes.get("T"), sizes.get("Z"))
        if shape := re.match(r'{.*"shape": \[([\d, ]+)\]', text):  # as tifffile saves an array
            sides = [x for x in map(int, re.findall(r"\d+", shape[1])) if x > 1]
            leading = sides[: -2 - (len(image.getbands()) > 1)]
            if len(leading) > 1 or sum(leading) > pages:
                return False
        return not (strictly and _is_deep_colour(image))
    return False


@functools.cache
def image_formats() -> tuple[str, ...]:
    """With HEIF and AVIF where they can be read."""
    Image.init()
    if extras.is_installed("pillow_heif"):
        import pillow_heif

        pillow_heif.register_heif_opener()
    return (*_FORMATS, *(name for name in ("HEIF", "AVIF") if name in Image.OPEN))


@contextlib.contextmanager
def _open_image(path: Path, name: str) -> Iterator[Image.Image]:
    with explained_read_failures(name), path.open("rb") as file:
        formats = image_formats() if file.read(8)[4:] == b"ftyp" else _FORMATS
        try:
            with Image.open(file, formats=formats) as image:
                check_frame_size(*image.size, name=name)
                yield image
        except InputError:
            raise
        except Image.DecompressionBombError as error:
            raise InputError(f"{name} has too many pixels. Scale it down first.") from error
        except (*_DAMAGE, RuntimeError) as error:
            if path.suffix.lower() in (".heic", ".heif"):
                extras.require("pillow_heif", name=name)
            raise InputError(f"{name} is damaged or not an image. Replace or remove it.") from error


def _upright(image: Image.Image, notices: Notices) -> np.ndarray:
    if _is_deep_colour(image):
        notices.warn("16-bit pixels are rounded to 8 bits.")
    image = ImageOps.exif_transpose(image) or image
    # Pillow's own conversion would clip deep greys at 255 rather than scale them.
    if image.mode == "F" or image.mode.startswith("I"):
        return np.array(image)
    return np.array(image.convert("RGBA" if image.has_transparency_data else "RGB"))


def _is_deep_colour(image: Image.Image) -> bool:
    """Pillow keeps only the upper 8 bits of these, and tells so only in its plan for decoding."""
    plan = [tile[3] for tile in getattr(image, "tile", None) or ()][:1]
    return image.mode in ("RGB", "RGBA", "LA") and bool(re.search(";16[BLN]", str(plan)))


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
