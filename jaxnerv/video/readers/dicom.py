"""DICOM: cine loops, series of single frames, and video. Only pixels and timing are read."""

import contextlib
import functools
import os
import struct
import tempfile
import weakref
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.paths import natural_order
from jaxnerv.video.pixels import check_frame_size
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.reader import Reader, Stamp
from jaxnerv.video.readers.samples import Loads, SampleReader
from jaxnerv.video.series import choose_series
from jaxnerv.video.timing import Timing

# What pydicom raises on damaged or incomplete data sets.
_DAMAGE = (
    ValueError,
    AttributeError,
    TypeError,
    EOFError,
    OSError,
    struct.error,
    zlib.error,
    pydicom.errors.InvalidDicomError,
    pydicom.errors.BytesLengthException,
)


def open_dicom(paths: list[Path], notices: Notices, given: RawFormat) -> Reader:
    """One file, or of a folder's files one series, by default that with the most."""
    series: dict[Any, list[tuple[Path, Any]]] = defaultdict(list)
    with _explained_failures(notices.name):
        for path in sorted(paths, key=natural_order):
            header = pydicom.dcmread(path, stop_before_pixels=True)
            if "Rows" in header:  # and not a report or an index
                # Each loop of an examination is a video of its own.
                key = path if _frame_count(header) > 1 else header.get("SeriesInstanceUID")
                series[key, header.Rows, header.Columns].append((path.absolute(), header))
        groups = [sorted(x, key=lambda x: x[1].get("InstanceNumber") or 0) for x in series.values()]
        counts = [sum(_frame_count(header) for _, header in files) for files in groups]
        names = [f"{n} frames from {x[0][0].name}" for x, n in zip(groups, counts, strict=True)]
        files = groups[choose_series(names, given.series, notices, int(np.argmax(counts)))]
        if files[0][1].file_meta.TransferSyntaxUID in uid.MPEGTransferSyntaxes:
            return _open_stream(*files[0], notices, given)
        return DicomReader(files, notices, given)


class DicomReader(SampleReader):
    """Files with their headers, in playing order. The first one's window serves them all."""

    choices = ("levels", "series")

    def __init__(self, files: list[tuple[Path, Any]], notices: Notices, given: RawFormat) -> None:
        self._files, header = files, files[0][1]
        super().__init__(notices, RawFormat(levels=given.levels or _stated_levels(header)))
        self.byte_size = sum(path.stat().st_size for path, _ in files)
        self.size = (int(header.Columns), int(header.Rows))
        check_frame_size(*self.size, name=notices.name)
        tall, wide = header.get("PixelAspectRatio") or (1, 1)
        if tall > 0 and wide > 0:
            self.pixel_aspect = Fraction(int(wide), int(tall))
        if header.BitsStored > 8 and _stated_levels(header):
            notices.warn(f"{header.BitsStored}-bit pixels are rounded to 8 bits.")
        self._is_inverted = header.PhotometricInterpretation == "MONOCHROME1"

    def loads(self) -> Loads:
        for path, header in self._files:
            with _explained_failures(self.notices.name):
                # pydicom streams frames from any file but a deflated one.
                is_deflated = header.file_meta.TransferSyntaxUID.is_deflated
                count = 0
                for frame in pixels.iter_pixels(pydicom.dcmread(path) if is_deflated else path):
                    yield functools.partial(self._values, frame, header)
                    count += 1
                if count < _frame_count(header):
                    raise EOFError

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        with _explained_failures(self.notices.name):
            stated = _stated_timing([header for _, header in self._files], len(stamps))
        return stated or super().timing(stamps)

    def _values(self, frame: np.ndarray, header: Any) -> np.ndarray:
        with _explained_failures(self.notices.name):
            if header.PhotometricInterpretation == "PALETTE COLOR":
                coloured = pixels.apply_color_lut(frame, header)
                return coloured / np.iinfo(coloured.dtype).max
            return pixels.apply_modality_lut(frame, header) if _is_rescaled(header) else frame

    def _render(self, load: Any) -> np.ndarray:
        frame = super()._render(load)
        return 255 - frame if self._is_inverted else frame


def _open_stream(path: Path, header: Any, notices: Notices, given: RawFormat) -> Reader:
    """The MPEG-2, H.264 or HEVC inside a file, by way of a temporary copy."""
    from jaxnerv.video.readers.container import ContainerReader

    class StreamReader(ContainerReader):
        choices = ("matrix", "series")

        def timing(self, stamps: Sequence[Stamp]) -> Timing:
            with _explained_failures(notices.name):
                return _stated_timing([header], len(stamps)) or super().timing(stamps)

    _, *fragments = encaps.generate_fragments(pydicom.dcmread(path).PixelData)
    handle, name = tempfile.mkstemp(prefix="jaxnerv-")
    try:
        with os.fdopen(handle, "wb") as copy:
            copy.writelines(fragments)
        reader = StreamReader(Path(name), notices, given)
    except BaseException:
        Path(name).unlink()
        raise
    weakref.finalize(reader, Path(name).unlink, missing_ok=True)
    reader.byte_size = path.stat().st_size
    return reader


def _frame_count(header: Any) -> int:
    return max(int(header.get("NumberOfFrames") or 1), 1)


def _is_rescaled(header: Any) -> bool:
    line = header.get("RescaleSlope") or 1, header.get("RescaleIntercept") or 0
    return header.SamplesPerPixel == 1 and (line != (1, 0) or "ModalityLUTSequence" in header)


def _stated_levels(header: Any) -> tuple[float, float] | None:
    """The file's first display window, or the range of its bits where that can be trusted."""
    if header.PhotometricInterpretation == "PALETTE COLOR":
        return 0, 1
    is_colour = header.SamplesPerPixel > 1
    if not is_colour and header.get("WindowWidth") and header.get("WindowCenter") is not None:
        centre, width = (float(np.ravel(x)[0]) for x in (header.WindowCenter, header.WindowWidth))
        return centre - 0.5 - max(width - 1, 1) / 2, centre - 0.5 + max(width - 1, 1) / 2
    is_plain = header.BitsStored <= 8 and not (header.PixelRepresentation or _is_rescaled(header))
    return (0, 2**header.BitsStored - 1) if is_colour or is_plain else None


def _stated_timing(headers: Sequence[Any], count: int) -> Timing | None:
    header = headers[0]
    # Milliseconds since the frame before; the first entry is 0.
    gaps = np.array(header.get("FrameTimeVector") or 0, float, ndmin=1)[1:]
    if len(headers) > 1:  # a heart's phases, in milliseconds since its beat
        gaps = np.diff([float(x.get("TriggerTime") or 0) for x in headers])
    microseconds = np.rint(gaps * 1000).astype(np.int64)
    if len(gaps) >= max(count - 1, 1) and microseconds.min() > 0:
        durations = np.append(microseconds, microseconds[-1])[:count]
        return Timing.from_durations(durations, Fraction(1, 10**6))
    if (header.get("FrameTime") or 0) > 0:
        return Timing.constant(count, 1000 / float(header.FrameTime))
    rate = header.get("CineRate") or header.get("RecommendedDisplayFrameRate")
    return Timing.constant(count, float(rate)) if rate else None


@contextlib.contextmanager
def _explained_failures(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"{name} is damaged, or compressed in a way that pydicom cannot decode. "
            "Install pylibjpeg[all], or export it uncompressed."
        ) from error
    except _DAMAGE as error:
        raise InputError(
            f"{name} is cut short, damaged or a DICOM file without images. Export it again."
        ) from error
