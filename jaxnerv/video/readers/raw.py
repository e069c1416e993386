"""Headerless frames, as the UVG and JVET test sets ship."""

import contextlib
import functools
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import av
import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video import raw_names
from jaxnerv.video.colour import ColourConverter, colour_choices, guess_matrix, report_colour_losses
from jaxnerv.video.levels import Scale
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import check_frame_size
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.ffmpeg import open_local
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp, explained_read_failures
from jaxnerv.video.timing import Timing


class RawReader(Reader):
    """Frames laid end to end. The only evidence for a layout is that it divides the file."""

    def __init__(self, path: Path, notices: Notices, given: RawFormat) -> None:
        layout, named = given.completed_from(path.name), raw_names.parse(path.name)
        if layout.size is None:
            raise InputError(
                f"{notices.name} is raw video of unknown size. "
                "Give --raw-size, or put it in the name, as in clip_1920x1080_420_8bit.yuv."
            )
        check_frame_size(*layout.size, name=notices.name)
        self.notices = notices
        self.size = layout.size
        self.byte_size = path.stat().st_size
        self._path = path.absolute()
        self._pixel_format, self._fps = str(layout.pixel_format), named.fps
        if not (given.pixel_format or named.has_depth):
            is_deep = _seems_10_bit(path)
            if is_deep:
                self._pixel_format = self._pixel_format.replace("yuvj", "yuv") + "10le"
            if is_deep or not named.has_layout:
                notices.warn(f"assuming {self._pixel_format} pixels; --raw-format changes that.")
        # FFmpeg has no name for 4:2:0 with red before blue.
        self._is_swapped = self._pixel_format == "yv12"
        self._pixel_format = "yuv420p" if self._is_swapped else self._pixel_format
        self._dimensions = "{}x{}".format(*layout.size)
        scale = Scale(lambda: (x.to_ndarray() for x in self._decoded()), notices, given.levels)
        try:
            av.VideoFormat(self._pixel_format)
            with self._open() as container:
                first = next(container.demux())
                is_whole = first.size > 0 and self.byte_size % first.size == 0
                if is_whole and not first.is_corrupt:
                    frame = container.streams.video[0].decode(first)[0]
                    report_colour_losses(frame, notices)
                    self.choices = colour_choices(frame)
                    matrix = layout.matrix or guess_matrix(frame, notices, is_uncompressed=True)
                    self._converter = functools.partial(ColourConverter, matrix, scale)
                    self._count = self.byte_size // first.size
                    return
        except av.FFmpegError:
            pass
        except ValueError as error:
            raise InputError(
                f"{self._pixel_format} is not a pixel format. "
                "Use one of FFmpeg's names, such as yuv420p or yuv420p10le."
            ) from error
        raise InputError(
            f"{notices.name} is not a whole number of {self._dimensions} {self._pixel_format} "
            "frames. Check the size and pixel format, and that the file is complete."
        )

    def walk(self) -> Generator[PendingFrame, None, None]:
        converter = self._converter()
        with contextlib.closing(self._decoded()) as frames:
            for frame in frames:
                yield PendingFrame(functools.partial(self._render, frame, converter))

    def listed_count(self) -> int:
        return self._count

    def frames_at(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        converter = self._converter()
        with explained_read_failures(self.notices.name), self._open() as container:
            for index in indices:
                container.seek(index, stream=container.streams.video[0])  # a tick is a frame
                yield self._render(next(container.decode(video=0)), converter)

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        return Timing.constant(len(stamps), self._fps) if self._fps else super().timing(stamps)

    def _decoded(self) -> Generator[av.VideoFrame, None, None]:
        with explained_read_failures(self.notices.name), self._open() as container:
            yield from container.decode(video=0)

    def _render(self, frame: av.VideoFrame, converter: ColourConverter) -> np.ndarray:
        if self._is_swapped:
            _, first, second = (np.frombuffer(x, np.uint8) for x in frame.planes)  # type: ignore[call-overload]
            first[:], second[:] = second.copy(), first.copy()
        return converter.to_rgb(frame, self.notices)

    def _open(self) -> av.container.InputContainer:
        layout = {"video_size": self._dimensions, "pixel_format": self._pixel_format}
        return open_local(self._path, raw_layout=layout)


def _seems_10_bit(path: Path) -> bool:
    """Whether every second byte is below 4 and the others are not, as no 8-bit picture's are."""
    pairs = np.fromfile(path, np.uint8, count=min(path.stat().st_size // 2 * 2, 2**22))
    return len(pairs) >= 64 and bool(pairs[1::2].max() < 4 <= pairs[::2].max())
