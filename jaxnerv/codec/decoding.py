"""From a .nerv file back to frames."""

import bisect
import contextlib
import os
from collections.abc import Generator, Sequence
from fractions import Fraction
from functools import partial
from typing import overload

import jax
import numpy as np

from jaxnerv.codec import limits, records
from jaxnerv.codec.container import NervFile, is_nerv
from jaxnerv.codec.header import Header
from jaxnerv.codec.layout import Layout, layout_of, time_codes
from jaxnerv.codec.network import frame_of
from jaxnerv.errors import InputError
from jaxnerv.models.contract import ModelConfig, PyTree
from jaxnerv.models.table import MODELS, config_from_dict
from jaxnerv.run.progress import progress_bar
from jaxnerv.video.notices import Notices
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source, open_video
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp
from jaxnerv.video.source import VideoSource
from jaxnerv.video.timing import Timing
from jaxnerv.video.video import Video
from jaxnerv.video.write import check_video_output, write_video

Path = str | os.PathLike[str]


@overload
def decode(file: Path, *, frames: slice | None = None) -> Video: ...
@overload
def decode(
    file: Path, output: Path, *, frames: slice | None = None, force: bool = False
) -> None: ...
def decode(
    file: Path, output: Path | None = None, *, frames: slice | None = None, force: bool = False
) -> Video | None:
    """Decodes a .nerv file: into memory, or a frame at a time into `output`.

    Args:
        file: The .nerv.
        output: A .mp4, .mkv, .webm, .gif or .npy file, or a folder for PNGs.
        frames: The frames wanted, by index. No other segment is read, and no other frame computed.
        force: Whether to replace an existing output.

    Raises:
        InputError: If the file is damaged, too new or beyond the format's limits.
    """
    if output is not None:
        check_video_output(output, force=force, inputs=[file])
    source = VideoSource(NervReader(file), frames=frames)
    timing = source.timing()
    if output is None:
        shape = np.dtype((np.uint8, (source.height, source.width, 3)))
        limits.require_memory(
            1.25 * len(timing) * shape.itemsize,
            task=f"Holding {source.name}",
            remedy="Decode fewer frames, or decode to a file.",
        )
        return Video(np.fromiter(source, shape, len(timing)), timing, source.pixel_aspect)
    with contextlib.closing(with_progress(source, "decode")) as stream:
        aspect = source.pixel_aspect
        write_video(output, stream, timing=timing, pixel_aspect=aspect, force=force)
    return None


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
    size: tuple[int, int] | None = None,
    raw: RawFormat | None = None,
    fps: float | Fraction | None = None,
) -> VideoSource:
    """`open_video`, for .nerv files too."""
    if isinstance(source, str | os.PathLike) and is_nerv(source):
        return VideoSource(NervReader(source), frames=frames, size=size, fps=fps)
    return open_video(source, frames=frames, size=size, raw=raw, fps=fps)


class NervReader(Reader):
    """A .nerv as a video like any other. It holds one segment's network at a time."""

    def __init__(self, path: Path) -> None:
        self.file = NervFile(path)
        header = self.file.header
        self.notices = Notices(self.file.name)
        self.size, self.pixel_aspect = header.size, header.pixel_aspect
        self.byte_size = self.file.byte_size
        with self.file.refusals():
            self._config, self._layout = model_of(header)
        self._loaded: tuple[int, PyTree, PyTree] | None = None

    def walk(self) -> Generator[PendingFrame, None, None]:
        for index in range(self.file.first_frames[-1]):
            yield PendingFrame(partial(self._render, index))

    def timing(self, stamps: Sequence[Stamp]) -> Timing:
        return self.file.header.timing[: len(stamps)]

    def _render(self, index: int) -> np.ndarray:
        segment = bisect.bisect_right(self.file.first_frames, index) - 1
        if self._loaded is None or self._loaded[0] != segment:
            self._loaded = (segment, *self._load(segment))
        _, weights, codes = self._loaded
        return frame_of(self._config, weights, codes, index - self.file.first_frames[segment])

    def _load(self, segment: int) -> tuple[PyTree, PyTree]:
        header = self.file.header
        frames = header.segments[segment].frames
        limits.require_memory(
            3 * self._layout.largest_array + 24 * header.segment_values(frames),
            task=f"Decoding {self.file.name}",
            remedy="Use a larger machine.",
        )
        data = self.file.read_segment(segment)
        with self.file.refusals():
            tensors = records.unpack(data, header.shapes(frames))
        weights, codes = self._layout.unflatten([tensor.values() for tensor in tensors])
        return jax.device_put(weights), time_codes(self._config, frames) if codes is None else codes


def model_of(header: Header) -> tuple[ModelConfig, Layout]:
    """The header's model, once it is known to be within the limits and to have those tensors.

    Raises:
        InputError: If the model is unknown or beyond a limit.
        ValueError: If it is not the model of the header's tensors.
    """
    if header.model["model"] not in MODELS:
        raise InputError(
            f"it holds a model, {header.model['model']!r:.40}, that this jaxnerv lacks. "
            "Upgrade jaxnerv."
        )
    config = config_from_dict(header.model)
    try:
        layout = layout_of(config)
    except InputError:
        raise
    except Exception as error:  # absurd settings fail inside JAX, in ways that it does not list
        raise ValueError("its model cannot be built") from error
    limits.require(layout.largest_array, limits.ARRAY_BYTES, "bytes in one of the decoder's arrays")
    tables = (header.weights, layout.weight_shapes), (header.codes, layout.code_shapes)
    if any(list(stored.items()) != list(wanted.items()) for stored, wanted in tables):
        raise ValueError("its tensors are not those of its model")
    return config, layout
