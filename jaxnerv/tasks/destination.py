"""Where a task's frames go, with the input's sound and pixel aspect."""

import dataclasses
import logging
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxnerv.codec.decoding import in_memory
from jaxnerv.errors import InputError
from jaxnerv.tasks.scoring import Reference, Scorer
from jaxnerv.video.parts import PartWriter, is_worth_parts
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.source import VideoSource
from jaxnerv.video.timing import Timing
from jaxnerv.video.video import Video
from jaxnerv.video.write import MOVIE_SUFFIXES, check_video_output, write_video

_log = logging.getLogger(__name__)

Path = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Destination:
    """A file or folder, or else memory."""

    path: Path | None
    force: bool = False
    audio: bool = True

    def check(self, *inputs: Any) -> None:
        """Refuses an output that could not be written, or that is one of the inputs."""
        if self.path is not None:
            sources = (x.source if isinstance(x, Reference) else x for x in inputs)
            named = [x for x in sources if isinstance(x, str | os.PathLike)]
            check_video_output(self.path, force=self.force, inputs=named)

    def note_rate(self, video: VideoSource, *, always: bool = False) -> None:
        """Says if the input's rate is a guess, where the output would show it."""
        if (always or self._suffix() in (*MOVIE_SUFFIXES, ".gif", ".y4m")) and video.assumes_rate:
            _log.warning(
                f"{video.name} states no frame rate. Assuming {video.timing().rate} frames per "
                "second; --input-fps changes that."
            )

    def deliver(
        self,
        frames: Iterable[np.ndarray],
        source: VideoSource,
        timing: Timing,
        *,
        zoom: int = 1,
        scorer: Scorer | None = None,
    ) -> Video | None:
        """Draws and keeps the frames, which are `zoom` times the size of the source's."""
        frames, aspect, result = (
            scorer.scored(frames) if scorer else frames,
            source.pixel_aspect,
            None,
        )
        if self.path is None:
            if self.audio and source.has_audio:
                _log.warning(f"{source.name} has audio, which only a movie as the output keeps.")
            held = in_memory(
                frames,
                (len(timing), source.height * zoom, source.width * zoom),
                task=f"Holding the result for {source.name}",
                remedy="Use fewer frames, or name an output.",
            )
            result = Video(held, timing, aspect)
        else:
            self._check_length(timing)
            sound = self._sound(source)
            write_video(
                self.path, frames, timing=timing, pixel_aspect=aspect, sound=sound, force=self.force
            )
        if scorer:
            scorer.report()
        return result

    def in_parts(self, source: VideoSource, timing: Timing, *, zoom: int) -> PartWriter | None:
        """What writes the same output resumably, if anything can and it is long enough."""
        if self.path is None or not is_worth_parts(self.path, self._suffix() or "", len(timing)):
            return None
        self._check_length(timing)
        return PartWriter(
            self.path,
            size=(source.width * zoom, source.height * zoom),
            timing=timing,
            pixel_aspect=source.pixel_aspect,
            sound=self._sound(source),
            force=self.force,
        )

    def _suffix(self) -> str | None:
        return None if self.path is None else check_video_output(self.path, force=self.force)

    def _sound(self, source: VideoSource) -> Sound:
        return source.sound if self.audio else ()

    def _check_length(self, timing: Timing) -> None:
        if self._suffix() == ".png" and len(timing) > 1:
            raise InputError(
                f"{self.path} can hold one frame, and there are {len(timing)}. Name a folder."
            )
