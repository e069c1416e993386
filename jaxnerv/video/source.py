"""A video that is read a frame at a time."""

import contextlib
import functools
import sys
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.pixels import centre_crop, check_crop, check_frame_size, resize
from jaxnerv.video.readers.reader import PendingFrame, Reader, Stamp
from jaxnerv.video.sound import packing
from jaxnerv.video.sound.cutting import for_frames
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.timing import Timing, format_range, positive_fraction

Resize = tuple[int, int] | int
"""A (width, height), or the longer side of a picture that keeps its shape."""

_MOST_DRIFT = 0.02  # seconds by which another rate may move a frame away from its sound


class VideoSource:
    """Yields uint8 RGB (height, width, 3) frames, as often as it is iterated.

    No file stays open between passes, so there is nothing to close.

    Attributes:
        name: What messages call the source.
        width: Of the frames yielded: upright, but not stretched by `pixel_aspect`.
        height: Likewise.
        input_size: The (width, height) of the input's own frames.
        crop: The (width, height) that is kept of each frame's middle, before any resizing.
        pixel_aspect: A pixel's displayed width over its height.
        stretch: How many times as wide, for its height, resizing makes the picture.
        has_audio: Whether the input has sound, which is read only for `sound`.
        byte_size: Size of the whole input on disk, or None for an array.
    """

    def __init__(
        self,
        reader: Reader,
        *,
        frames: slice | None = None,
        crop: tuple[int, int] | None = None,
        size: Resize | None = None,
        fps: float | Fraction | None = None,
    ) -> None:
        self.name = reader.notices.name
        if crop is not None:
            check_crop(crop, reader.size, name=self.name)
            crop = int(crop[0]), int(crop[1])
        self.input_size, self.crop, kept = reader.size, crop, crop or reader.size
        across, down = kept[0] * reader.pixel_aspect, kept[1]
        if isinstance(size, int):
            scale = size / max(across, Fraction(down))
            size = max(round(scale * across), min(size, 1)), max(round(scale * down), min(size, 1))
        self.width, self.height = kept if size is None else size
        check_frame_size(self.width, self.height, name=self.name)
        self.pixel_aspect = reader.pixel_aspect if size is None else Fraction(1)
        self.stretch = float(self.pixel_aspect * self.width / self.height * down / across)
        self.has_audio = reader.has_audio
        self.byte_size = reader.byte_size
        self._reader = reader
        self._frames = slice(None) if frames is None else frames
        if self._frames.step is not None and self._frames.step < 1:
            raise InputError(
                f"The step in the frame range {format_range(self._frames)} is below 1."
            )
        self._fps = None if fps is None else positive_fraction(fps, name="frame rate")
        self._timing: Timing | None = None
        self._stamps: list[Stamp] = []

    @property
    def display_size(self) -> tuple[int, int]:
        """(width, height) on a screen of square pixels. One side grows; none shrinks."""
        if self.pixel_aspect >= 1:
            return round(self.width * self.pixel_aspect), self.height
        return self.width, round(self.height / self.pixel_aspect)

    def timing(self) -> Timing:
        """The true count and times of the selected frames.

        Headers lie, so unless the source has been iterated to its end, the first call decodes
        it, and raises InputError if it is damaged or cut short.
        """
        if self._timing is None:
            for frame in self._selected():
                if self._reader.rendering_can_fail:
                    frame.render()
        assert self._timing is not None
        return self._timing

    @property
    def assumes_rate(self) -> bool:
        """Whether `timing` is a default, because neither the input nor `fps` gave one."""
        self.timing()
        return self._reader.assumes_rate

    def __iter__(self) -> Iterator[np.ndarray]:
        for frame in self._selected():
            yield self._shaped(frame.render())

    @functools.cached_property
    def sound(self) -> Sound:
        """The tracks that go with the selected frames. A notice says why any sound is left out."""
        if not self.has_audio:
            return ()
        timing, wanted, warn = self.timing(), self._wanted_indices, self._reader.notices.warn
        if wanted.step > 1:
            warn("its audio is dropped, as it cannot follow a step in --frames.")
            return ()
        whole = self._reader.timing(self._stamps)
        own = whole[wanted.start : wanted.stop]
        drift = own.ticks * float(own.time_base) - timing.ticks * float(timing.time_base)
        if np.abs(drift).max() > _MOST_DRIFT:
            warn("its audio is dropped, as --input-fps or --fps moves the frames out of sync.")
            return ()
        tracks = self._reader.sound(self._stamps, wanted.start)
        sound = for_frames(tracks, whole, wanted)
        if len(sound) < len(tracks):
            warn(f"{len(tracks) - len(sound)} of its audio streams have no sound in these frames.")
        if len(sound) > packing.MOST_TRACKS:
            warn(f"only its first {packing.MOST_TRACKS} audio streams are kept.")
        return sound[: packing.MOST_TRACKS]

    @functools.cached_property
    def sound_extents(self) -> tuple[packing.Extent, ...]:
        """Of each track of `sound` when packed, found by reading it through."""
        try:
            return tuple(packing.extent_of(packing.pack(track)) for track in self.sound)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"The sound of {self.name} cannot be kept: {error}. Leave it out with --no-audio."
            ) from error

    @property
    def audio_bytes(self) -> int:
        """The most that `sound` adds to a .nerv, with all overhead. It is over by a few dozen."""
        return packing.stored_bytes(self.sound_extents)

    @functools.cached_property
    def picture_bytes(self) -> int | None:
        """What the input spends on the picture of the selected frames. None for an array."""
        return self._reader.spent_on_picture(self._wanted_indices[: len(self.timing())])

    def spent_on_audio(self) -> int:
        """How much of `byte_size` is sound."""
        return self._reader.spent_on_audio()

    def listed_count(self) -> int:
        """The frames of the whole input, as far as that shows without decoding them."""
        return self._reader.listed_count()

    def frames_at(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Some frames of the whole input, by rising index. Where it can, it seeks to them."""
        return map(self._shaped, self._reader.frames_at(indices))

    def _shaped(self, frame: np.ndarray) -> np.ndarray:
        return resize(centre_crop(frame, self.crop, name=self.name), (self.width, self.height))

    def _selected(self) -> Iterator[PendingFrame]:
        """One pass over the frames in range, which leaves their timing behind."""
        wanted = self._wanted_indices
        stamps = []
        with contextlib.closing(self._reader.walk_for(wanted.start)) as walk:
            for index, frame in enumerate(walk):
                stamps.append(frame.stamp)
                if index in wanted:
                    yield frame
                if index + 1 >= wanted.stop:
                    # The next frame tells how long this one lasts; its own damage is no matter.
                    with contextlib.suppress(InputError, StopIteration):
                        stamps.append(next(walk).stamp)
                    break
        if self._timing is not None:
            return
        if len(stamps) <= wanted.start:
            raise InputError(
                f"{self.name} has {len(stamps)} frames, so the range "
                f"{format_range(self._frames)} is empty. Choose one within 0:{len(stamps)}."
            )
        if self._fps is None:
            whole = self._reader.timing(stamps)
        else:
            whole = Timing.constant(len(stamps), self._fps)
        self._stamps = stamps if self.has_audio else []
        self._timing = whole[wanted.start : wanted.stop : wanted.step]

    @functools.cached_property
    def _wanted_indices(self) -> range:
        from_end = any(
            end is not None and end < 0 for end in (self._frames.start, self._frames.stop)
        )
        count = sum(1 for _ in self._reader.walk()) if from_end else sys.maxsize
        wanted = range(count)[self._frames]
        if not wanted:
            raise InputError(
                f"The frame range {format_range(self._frames)} is empty. "
                "Give START:STOP with START before STOP."
            )
        return wanted
