"""From a .nerv file back to frames."""

import bisect
import contextlib
import logging
import math
import os
from collections.abc import Generator, Iterable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, overload

import numpy as np

from jaxnerv.codec.views import Region, Request
from jaxnerv.format import limits
from jaxnerv.format.container import NervFile, is_nerv
from jaxnerv.methods.contract import Draw
from jaxnerv.methods.table import method_of
from jaxnerv.models.contract import Size, View
from jaxnerv.run.progress import progress_bar
from jaxnerv.run.workers import ahead
from jaxnerv.video.notices import Notices
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source, open_video
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp
from jaxnerv.video.sound.cutting import for_frames
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.source import Resize, VideoSource
from jaxnerv.video.timing import Timing
from jaxnerv.video.video import Video
from jaxnerv.video.write import check_video_output, write_video

_log = logging.getLogger(__name__)

Path = str | os.PathLike[str]
_MOST_STRETCH = 1.1


@overload
def decode(file: Path, output: None = None, **options: Any) -> Video: ...
@overload
def decode(file: Path, output: Path, **options: Any) -> None: ...
def decode(  # type: ignore[misc]
    file: Path,
    output: Path | None = None,
    *,
    frames: slice | None = None,
    weights: Path | None = None,
    size: Size | None = None,
    region: Region | None = None,
    fps: float | Fraction | None = None,
    times: Sequence[float] | None = None,
    crop: Size | None = None,
    audio: bool = True,
    force: bool = False,
) -> Video | None:
    """Decodes a .nerv file: into memory, or a frame at a time into `output`.

    `size`, `region`, `fps` and `times` query other coordinates, so they need a model of
    coordinates: cavinr, siren or nerf.

    Args:
        file: The .nerv.
        output: A file such as .mp4 or .npy, a folder for PNGs, or - for standard output.
        frames: The frames wanted, by index. No other segment is read, and no other frame computed
            but, in a predictive file, those of the same group.
        weights: What `encode` was given as `weights`, unless that comes with jaxnerv.
        size: The (width, height) to draw at, in square pixels.
        region: The (left, top, width, height) to draw, in the stored pixels.
        fps: Draw at this constant rate, at the same speed.
        times: Draw at these seconds.
        crop: Keep this (width, height) of the middle of what is drawn. Any model allows it.
        audio: False leaves out the file's sound, and the notice where an output cannot hold it.
        force: Whether to replace an existing output.

    Raises:
        InputError: If the file is damaged, too new or beyond the format's limits.

    Returns:
        The video, or None if it was written to `output`.

    Examples:
        >>> video = jaxnerv.read_video(jaxnerv.sample_clip(), size=48, frames=slice(6))
        >>> report = jaxnerv.encode(video, "clip.nerv", quality=35)
        >>> jaxnerv.decode("clip.nerv", frames=slice(2, 4)).frames.shape
        (2, 36, 48, 3)
        >>> jaxnerv.decode("clip.nerv", "back.mp4")
    """
    if output is not None:
        check_video_output(output, force=force, inputs=[file, *filter(None, [weights])])
    request = Request(size=size, region=region, fps=fps, times=times)
    if request:
        source = VideoSource(ViewReader(file, request, frames=frames, weights=weights), crop=crop)
    else:
        source = VideoSource(NervReader(file, weights=weights), frames=frames, crop=crop)
    timing = source.timing()
    if output is None:
        if audio and source.has_audio:
            _log.warning("%s has audio, which only a video file as the output keeps.", source.name)
        held = in_memory(
            source,
            (len(timing), source.height, source.width),
            task=f"Holding {source.name}",
            remedy="Decode fewer frames, or decode to a file.",
        )
        return Video(held, timing, source.pixel_aspect)
    sound = source.sound if audio else ()
    with (
        contextlib.closing(with_progress(source, "decode")) as counted,
        contextlib.closing(ahead(counted)) as stream,
    ):
        aspect = source.pixel_aspect
        write_video(output, stream, timing=timing, pixel_aspect=aspect, sound=sound, force=force)
    return None


def in_memory(
    frames: Iterable[np.ndarray], shape: tuple[int, int, int], *, task: str, remedy: str
) -> np.ndarray:
    """Gathers (count, height, width) uint8 frames, or refuses first if they would not fit."""
    limits.require_memory(1.25 * 3 * math.prod(shape), task=task, remedy=remedy)
    held = np.empty((*shape, 3), np.uint8)
    for row, frame in zip(held, frames, strict=True):
        row[:] = frame
    return held


def with_progress(source: VideoSource, label: str) -> Generator[np.ndarray, None, None]:
    """The frames, under a progress bar that appears once the first has proved readable."""
    frames = iter(source)
    yield next(frames)
    with progress_bar(label, total=len(source.timing()), done=1, unit="frame") as bar:
        for frame in frames:
            bar.update()
            yield frame


def open_any(
    source: Source,
    *,
    frames: slice | None = None,
    crop: tuple[int, int] | None = None,
    size: Resize | None = None,
    raw: RawFormat | None = None,
    fps: float | Fraction | None = None,
    weights: Path | None = None,
) -> VideoSource:
    """`open_video`, for .nerv files too, and with a notice if resizing distorts the picture."""
    if isinstance(source, str | os.PathLike) and is_nerv(source):
        (raw or RawFormat()).require_only((), name=os.fspath(source))
        reader = NervReader(source, weights=weights)
        video = VideoSource(reader, frames=frames, crop=crop, size=size, fps=fps)
    else:
        video = open_video(source, frames=frames, crop=crop, size=size, raw=raw, fps=fps)
    if isinstance(size, tuple) and max(video.stretch, 1 / video.stretch) > _MOST_STRETCH:
        _log.warning(
            f"{size[0]}x{size[1]} changes the shape of {video.name}. "
            f"--resize {max(size)} would keep it."
        )
    return video


class NervReader(Reader):
    """A .nerv as a video like any other. It holds one segment's network at a time."""

    def __init__(self, path: Path, *, weights: Path | None = None) -> None:
        self.file = NervFile(path)
        header = self.file.header
        self.notices = Notices(self.file.name)
        self.size, self.pixel_aspect = header.size, header.pixel_aspect
        self.byte_size, self.has_audio = self.file.byte_size, bool(header.audio)
        with self.file.refusals():
            self._decoder = method_of(header.name).decoder(header, weights)
        self._loaded: tuple[int, Draw] | None = None

    def walk(self) -> Generator[PendingFrame, None, None]:
        for index in range(self.file.first_frames[-1]):
            yield PendingFrame(partial(self._frame, index))

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        return self.file.header.timing[: len(stamps)]

    def sound(self, stamps: Sequence[Stamp], start: int) -> Sound:
        return self.file.read_sound()

    def spent_on_audio(self) -> int:
        return self.file.audio_bytes

    def _frame(self, position: float, view: View | None = None) -> np.ndarray:
        segment = bisect.bisect_right(self.file.first_frames, position) - 1
        if self._loaded is None or self._loaded[0] != segment:
            frames = self.file.header.segments[segment].frames
            limits.require_memory(
                self._decoder.memory(frames),
                task=f"Decoding {self.file.name}",
                remedy="Use a larger machine.",
            )
            data = self.file.read_segment(segment)
            with self.file.refusals():
                self._loaded = segment, self._decoder.load(data, frames)
        with self.file.refusals():
            return self._loaded[1](position - self.file.first_frames[segment], view)


class ViewReader(NervReader):
    """A .nerv of a model of coordinates, at another size, region or times."""

    def __init__(
        self, path: Path, request: Request, *, frames: slice | None, weights: Path | None
    ) -> None:
        super().__init__(path, weights=weights)
        self._decoder.require_views()
        self._view = request.view(self.size)
        self._positions, self._timing = request.schedule(self.file.header.timing, frames)
        self._wanted = range(len(self.file.header.timing))[frames or slice(None)]
        self._is_at_times = request.times is not None
        self.size = self._view.size
        if request.size is not None:
            self.pixel_aspect = Fraction(1)

    def walk(self) -> Generator[PendingFrame, None, None]:
        for position in self._positions.tolist():
            yield PendingFrame(partial(self._draw, position))

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        return self._timing[: len(stamps)]

    def sound(self, stamps: Sequence[Stamp], start: int) -> Sound:
        if self._is_at_times or self._wanted.step > 1:
            cause = "--times" if self._is_at_times else "a step in --frames"
            self.notices.warn(f"its audio is dropped, as it cannot follow {cause}.")
            return ()
        return for_frames(self.file.read_sound(), self.file.header.timing, self._wanted)

    def _draw(self, position: float) -> np.ndarray:
        before, share = int(position), position % 1
        if share and before + 1 in self.file.first_frames:  # no network spans two segments
            faded = (1 - share) * self._draw(before) + share * self._draw(before + 1)
            return np.rint(faded).astype(np.uint8)
        return self._frame(position, self._view)
