"""DICOM cine loops, such as ultrasound scanners export. Only pixels and timing are read."""

import contextlib
import functools
import struct
from collections.abc import Generator, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import check_frame_size, to_rgb
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp
from jaxnerv.video.timing import DEFAULT_FPS, Timing

try:
    import pydicom
    from pydicom import pixels
except ImportError as error:
    raise InputError("Reading DICOM needs a package: pip install 'pydicom>=3'") from error

# What pydicom raises on damaged or incomplete data sets.
_DAMAGE = (
    ValueError,
    AttributeError,
    TypeError,
    EOFError,
    OSError,
    struct.error,
    pydicom.errors.InvalidDicomError,
    pydicom.errors.BytesLengthException,
)


class DicomReader(Reader):
    """One multi-frame file."""

    def __init__(self, path: Path, notices: Notices) -> None:
        self.notices = notices
        self.byte_size = path.stat().st_size
        self._path = path.absolute()
        with self._explained_failures():
            self._header = pydicom.dcmread(path, stop_before_pixels=True)
            self.size = (int(self._header.Columns), int(self._header.Rows))
            self._count = int(self._header.get("NumberOfFrames") or 1)
            tall, wide = self._header.get("PixelAspectRatio") or (1, 1)
            if tall > 0 and wide > 0:
                self.pixel_aspect = Fraction(int(wide), int(tall))
        check_frame_size(*self.size, name=notices.name)

    def walk(self) -> Generator[PendingFrame, None, None]:
        count = 0
        with self._explained_failures():
            for frame in pixels.iter_pixels(self._path):
                yield PendingFrame(functools.partial(self._render, frame))
                count += 1
            if count < max(self._count, 1):
                raise EOFError

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        header, count = self._header, len(stamps)
        # Milliseconds since the frame before; the first entry is 0.
        gaps = np.array(header.get("FrameTimeVector") or 0, float, ndmin=1)[1:]
        microseconds = np.rint(gaps * 1000).astype(np.int64)
        if len(gaps) >= max(count - 1, 1) and microseconds.min() > 0:
            durations = np.append(microseconds, microseconds[-1])[:count]
            return Timing.from_durations(durations, Fraction(1, 10**6))
        if (header.get("FrameTime") or 0) > 0:
            return Timing.constant(count, 1000 / float(header.FrameTime))
        rate = header.get("CineRate") or header.get("RecommendedDisplayFrameRate")
        return Timing.constant(count, float(rate or DEFAULT_FPS))

    def _render(self, frame: np.ndarray) -> np.ndarray:
        with self._explained_failures():
            meaning = self._header.PhotometricInterpretation
            if meaning == "PALETTE COLOR":
                frame = pixels.apply_color_lut(frame, self._header)
            elif frame.ndim == 3:
                frame = frame / (2**self._header.BitsStored - 1)
            else:
                grey = self._brightness(frame)
                frame = 1 - grey if meaning == "MONOCHROME1" else grey
        return to_rgb(frame, self.notices)

    def _brightness(self, frame: np.ndarray) -> np.ndarray:
        """Grey from 0 to 1, through the file's first display window or else its whole range."""
        header = self._header
        if header.BitsStored > 8:
            self.notices.warn(f"{header.BitsStored}-bit pixels are rounded to 8 bits.")
        if header.get("WindowWidth") and header.get("WindowCenter") is not None:
            centre, width = (np.ravel(v)[0] for v in (header.WindowCenter, header.WindowWidth))
            values = pixels.apply_modality_lut(frame, header).astype(np.float64)
            return np.clip((values - centre + 0.5) / max(width - 1, 1) + 0.5, 0, 1)
        levels = 2**header.BitsStored
        lowest = -levels / 2 if header.PixelRepresentation else 0.0
        return (frame - lowest) / (levels - 1)

    @contextlib.contextmanager
    def _explained_failures(self) -> Iterator[None]:
        name = self.notices.name
        try:
            yield
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(
                f"{name} is damaged, or compressed in a way that pydicom cannot decode. "
                "Install pylibjpeg[all], or export it uncompressed."
            ) from error
        except _DAMAGE as error:
            raise InputError(
                f"{name} is cut short, damaged or a DICOM file without images. Export it again."
            ) from error
