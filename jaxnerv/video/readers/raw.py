"""Headerless frames, as the UVG and JVET test sets ship."""

import functools
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import av
import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.colour import ColourConverter, report_colour_losses
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import check_frame_size
from jaxnerv.video.raw_format import RawFormat, fps_in
from jaxnerv.video.readers.ffmpeg import open_local
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp, explained_read_failures
from jaxnerv.video.timing import DEFAULT_FPS, Timing


class RawReader(Reader):
    """Frames laid end to end. The only evidence for a layout is that it divides the file."""

    def __init__(self, path: Path, notices: Notices, layout: RawFormat) -> None:
        layout = layout.completed_from(path.name)
        if layout.size is None:
            raise InputError(
                f"{notices.name} is raw video of unknown size. "
                "Give its size, or put it in the name, as in clip_1920x1080_420_8bit.yuv."
            )
        check_frame_size(*layout.size, name=notices.name)
        self.notices = notices
        self.size = layout.size
        self.byte_size = path.stat().st_size
        self._path = path.absolute()
        self._pixel_format = str(layout.pixel_format)
        self._dimensions = "{}x{}".format(*layout.size)
        try:
            av.VideoFormat(self._pixel_format)
            with self._open() as container:
                first = next(container.demux())
                is_whole = first.size > 0 and self.byte_size % first.size == 0
                if is_whole and not first.is_corrupt:
                    report_colour_losses(container.streams.video[0].decode(first)[0], notices)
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
        converter = ColourConverter()
        with explained_read_failures(self.notices.name), self._open() as container:
            for frame in container.decode(video=0):
                yield PendingFrame(functools.partial(converter.to_rgb, frame, self.notices))

    def listed_count(self) -> int:
        return self._count

    def frames_at(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        converter = ColourConverter()
        with explained_read_failures(self.notices.name), self._open() as container:
            for index in indices:
                container.seek(index, stream=container.streams.video[0])  # a tick is a frame
                yield converter.to_rgb(next(container.decode(video=0)), self.notices)

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        return Timing.constant(len(stamps), fps_in(self._path.name) or DEFAULT_FPS)

    def _open(self) -> av.container.InputContainer:
        layout = {"video_size": self._dimensions, "pixel_format": self._pixel_format}
        return open_local(self._path, raw_layout=layout)
