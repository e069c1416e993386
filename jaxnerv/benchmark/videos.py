"""Finds a benchmark's videos in the folders that data sets unpack to, and names them."""

import dataclasses
import logging
import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from jaxnerv.benchmark.protocols import WIDE_CROPS, Protocol
from jaxnerv.data.datasets import find_clips
from jaxnerv.errors import InputError
from jaxnerv.video import RawFormat, Video, open_video
from jaxnerv.video.notices import held_back
from jaxnerv.video.read import whole_video
from jaxnerv.video.source import VideoSource

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NamedVideo:
    name: str
    path: Path
    source: VideoSource

    @property
    def size(self) -> tuple[int, int]:
        return self.source.width, self.source.height

    def __len__(self) -> int:
        return len(self.source.timing())

    def read(self) -> Video:
        return whole_video(self.source)


def find_videos(
    paths: Sequence[str | os.PathLike[str]],
    protocol: Protocol,
    *,
    out: Path,
    only: Sequence[str] = (),
    frames: slice | None = None,
    raw: RawFormat | None = None,
) -> list[NamedVideo]:
    """In the order of `paths`. What an earlier run wrote to `out` is no video of them."""
    found = (Path(os.path.abspath(x)) for path in paths for x in find_clips(Path(path)))  # noqa: PTH100
    clips = [x for x in dict.fromkeys(found) if not x.resolve().is_relative_to(out.resolve())]
    if not clips:
        raise InputError("Name at least one video, or a folder of them, outside --out.")
    named = _named(_at_one_resolution(clips))
    if unknown := [x for x in only if x not in named]:
        raise InputError(f"No video is named {unknown[0]!r}. Choose from {', '.join(named)}.")
    videos, uncropped = [], []
    for name in dict.fromkeys(only) or named:
        path, crop = named[name], protocol.crop
        if isinstance(crop, str):
            with held_back():
                crop = WIDE_CROPS.get(open_video(path, raw=raw).input_size)
            uncropped += [name] * (crop is None)
        source = open_video(path, frames=frames, crop=crop, size=protocol.resize, raw=raw)
        videos.append(NamedVideo(name=name, path=path, source=source))
    if uncropped:
        _log.warning(
            f"The protocol crops only 720p and 1080p, so {len(uncropped)} of the videos, such as "
            f"{uncropped[0]}, are not cropped. --crop gives a size for all."
        )
    return videos


def _at_one_resolution(clips: list[Path]) -> list[Path]:
    """DAVIS holds each clip in JPEGImages/480p, and again at its full size."""
    sets: dict[Path, dict[Path, Path]] = {}
    for clip in clips:
        if clip.parent.parent.name == "JPEGImages":
            sets.setdefault(clip.parent.parent, {}).setdefault(clip.parent, clip)
    dropped: set[Path] = set()
    for firsts in (x for x in sets.values() if len(x) > 1):
        largest = max(firsts, key=lambda x: math.prod(open_video(firsts[x]).input_size))
        _log.warning(f"Using the frames in {largest}. To use smaller ones, name their folder.")
        dropped |= firsts.keys() - {largest}
    return [x for x in clips if x.parent not in dropped]


def _named(clips: list[Path]) -> dict[str, Path]:
    """By the shortest name that is no other's: RaceHorses is in two of the HEVC classes."""

    def choices(path: Path) -> list[str]:
        stem = path.name if path.is_dir() else path.stem
        tails = (Path(*path.parts[-x:]).as_posix() for x in range(1, len(path.parts) + 1))
        return list(dict.fromkeys([re.sub(r"(?<=.)_\d+x\d+.*", "", stem), stem, *tails]))

    counts = Counter(name for x in clips for name in choices(x))
    return {next(name for name in choices(x) if counts[name] == 1): x for x in clips}
