"""An output that is made in parts, which can be saved one by one and joined without loss."""

import itertools
import os
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from jaxnerv.outputs import STANDARD_OUTPUT, atomic_output, check_output
from jaxnerv.video.notices import Notices
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.timing import Timing
from jaxnerv.video.write import (
    FOLDER,
    MOVIE_SUFFIXES,
    check_video_output,
    warn_of_losses,
    write_video,
)
from jaxnerv.video.writers.png import FRAME_NAME, to_png, write_png_folder

PART_FRAMES = 48  # each part of a movie costs a key frame
_RAW_PART_BYTES = 2**24


def is_worth_parts(path: str | os.PathLike[str], suffix: str, frames: int) -> bool:
    """A pipe's reader cannot wait for the join, and a GIF is small beside its raw frames."""
    return frames > PART_FRAMES and os.fspath(path) != STANDARD_OUTPUT and suffix != ".gif"


class PartWriter:
    """A part is coded packets for a movie, one PNG for a folder, and raw frames otherwise.

    Attributes:
        parts: The frames of each part. They depend on nothing but `identity`.
        identity: Differs between writers whose parts cannot be mixed.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        size: tuple[int, int],
        timing: Timing,
        pixel_aspect: Fraction,
        sound: Sound,
        force: bool,
    ) -> None:
        """Gives the refusals and notices of `write_video` now, and not after the work."""
        self._path, self._force, self._suffix = path, force, check_video_output(path, force=force)
        self._timing, self._aspect, self._sound = timing, pixel_aspect, sound
        self._shape, self._movie = (size[1], size[0], 3), None
        notices, length, version = Notices(os.fspath(path)), 1, ""
        warn_of_losses(self._suffix, pixel_aspect, sound, notices)
        if self._suffix in MOVIE_SUFFIXES:
            import av

            from jaxnerv.video.writers.encoded import Movie

            self._movie = Movie(
                suffix=self._suffix,
                size=size,
                timing=timing,
                pixel_aspect=pixel_aspect,
                notices=notices,
                is_in_parts=True,
            )
            self._movie.check()
            length, version = PART_FRAMES, f"{av.__version__} {self._movie.crf}"
        elif self._suffix != FOLDER:
            frame_bytes = 3 * size[0] * size[1]
            length = min(max(_RAW_PART_BYTES // frame_bytes, 1), PART_FRAMES)
            copies = 2 if self._suffix == ".npy" else 1.5
            check_output(path, force=force, needed_bytes=int(copies * len(timing) * frame_bytes))
            if self._suffix == ".yuv":
                from jaxnerv.video.writers.uncompressed import check_name

                check_name(path, size)
        # Of equal lengths, since x264 gives a part of one or two frames other decoding times.
        count = -(-len(timing) // length)
        bounds = (len(timing) * index // count for index in range(count + 1))
        self.parts = [range(*ends) for ends in itertools.pairwise(bounds)]
        settings = (self._suffix, size, pixel_aspect, count, version, timing.time_base)
        self.identity = repr(settings).encode() + timing.durations.tobytes()

    def pack(self, frames: Iterable[np.ndarray], part: range) -> bytes:
        if self._movie:
            return self._movie.encode_part(frames, part.start)
        return b"".join(to_png(x) if self._suffix == FOLDER else x.tobytes() for x in frames)

    def join(self, parts: Iterable[bytes]) -> None:
        """Writes the output, whole or not at all, from what `pack` made of every part."""
        check_output(self._path, force=self._force)  # it may have appeared meanwhile
        if self._movie:
            with atomic_output(self._path) as temporary:
                self._movie.join(temporary, parts, self._sound)
        elif self._suffix == FOLDER:
            with atomic_output(self._path, supersedes=FRAME_NAME) as temporary:
                write_png_folder(temporary, parts)
        else:
            runs = (np.frombuffer(x, np.uint8).reshape(-1, *self._shape) for x in parts)
            write_video(
                self._path,
                itertools.chain.from_iterable(runs),
                timing=self._timing,
                pixel_aspect=self._aspect if self._suffix == ".y4m" else 1,
                force=self._force,
            )
