"""Scores a task's frames against a clean reference as they pass, beside a plain alternative's."""

import dataclasses
import hashlib
import itertools
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from jaxnerv.codec.comparison import score_frame
from jaxnerv.codec.decoding import open_any
from jaxnerv.errors import InputError
from jaxnerv.tasks.inputs import Input
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import VideoSource
from jaxnerv.video.timing import Timing

_log = logging.getLogger(__name__)

_LABELS = {"psnr": "PSNR", "ssim": "SSIM", "hole_psnr": "PSNR inside the holes"}


def describe(scores: dict[str, Any]) -> str:
    """For example "PSNR 28.31 dB before, 33.02 dB after", with a line for each measure."""
    lines = []
    for name, label in _LABELS.items():
        if f"{name}_after" in scores:
            style = "{:.4f}" if name == "ssim" else "{:.2f} dB"
            before, after = (style.format(scores[f"{name}_{x}"]) for x in ("before", "after"))
            lines.append(f"{label}: {before} before, {after} after.")
    return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class Reference:
    """A clean video, and what to do with the scores. A task takes one in place of the video."""

    source: Source
    report: Callable[[dict[str, Any]], None] = lambda scores: _log.info(describe(scores))


class Scorer:
    """Reads the reference and the input in step with the output.

    Attributes:
        identity: A digest of the reference's pixels.
        rows: For each output frame so far, its scores before and after; NaN where it has none.
    """

    def __init__(
        self,
        reference: Source | Reference,
        given: Input,
        *,
        before: Callable[[np.ndarray, Any], np.ndarray] = lambda frame, hole: frame,
        holes: Iterable[np.ndarray] | None = None,
        zoom: int = 1,
        places_for: Callable[[Timing], np.ndarray] | None = None,
        counted: np.ndarray | None = None,
    ) -> None:
        """Refuses a reference of the wrong size or length.

        Args:
            before: The plain alternative to the task, from the nearest input frame and its hole.
            holes: One for each frame, to be scored apart as well.
            zoom: How many times as large as the input's the output's frames are.
            places_for: Where the output's frames lie among those of an input with this timing,
                if not one on each.
            counted: Which of the output's frames to score, if not all.
        """
        self._reference = reference if isinstance(reference, Reference) else Reference(reference)
        timing = given.video.timing()
        places = places_for(timing) if places_for else np.arange(len(timing))
        self._counted = np.ones(len(places), bool) if counted is None else counted
        if not self._counted.any():
            raise InputError("No frame is new, so --reference has nothing to score. Leave it out.")
        self._clean = _open(self._reference.source, given, zoom, places_for, self._counted)
        self._nearest = np.ceil(places - 0.5).astype(int)
        self._video, self._before, self._holes = given.video, before, holes
        self._names = list(_LABELS)[: 2 if holes is None else 3]
        self.rows: list[np.ndarray] = []

    @property
    def identity(self) -> bytes:
        digest = hashlib.sha256()
        for frame in self._clean:
            digest.update(frame.data)
        return digest.digest()

    def scored(self, frames: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Passes on the frames that follow those of `rows`, and adds their rows."""
        done = len(self.rows)
        cleans = itertools.islice(self._clean, done, None)
        holes: Iterable[Any] = itertools.repeat(None) if self._holes is None else self._holes
        givens, at = enumerate(zip(self._video, holes, strict=False)), -1
        for index, frame in enumerate(frames, done):
            clean, row = next(cleans, None), np.full((2, len(self._names)), np.nan)
            if clean is not None and self._counted[index]:
                while at < self._nearest[index]:
                    at, (given, hole) = next(givens)
                row[:] = [_scores(x, clean, hole) for x in (self._before(given, hole), frame)]
            self.rows.append(row)
            yield frame

    def report(self) -> None:
        scores: dict[str, Any] = {"scored_frames": int(self._counted.sum())}
        for name, (before, after) in zip(self._names, np.nanmean(self.rows, 0).T, strict=True):
            scores |= {f"{name}_before": float(before), f"{name}_after": float(after)}
        self._reference.report(scores)


def scorer_for(reference: Source | Reference | None, given: Input, **how: Any) -> Scorer | None:
    return None if reference is None else Scorer(reference, given, **how)


def _scores(frame: np.ndarray, clean: np.ndarray, hole: np.ndarray | None) -> list[float]:
    scores = score_frame(frame, clean, ("psnr", "ssim"))
    if hole is None:
        return scores
    if not hole.any():
        return [*scores, math.nan]
    error = np.mean((frame[hole] / 255 - clean[hole] / 255) ** 2)
    return [*scores, -10 * math.log10(max(error, 1e-10))]


def _open(
    source: Source,
    given: Input,
    zoom: int,
    places_for: Callable[[Timing], np.ndarray] | None,
    counted: np.ndarray,
) -> VideoSource:
    """The reference as it is if it suits the output, or else cut and resized as the input was."""
    size, raw = (given.video.width * zoom, given.video.height * zoom), _raw_for(source, given, zoom)
    clean = open_any(source, raw=raw)
    name = f"The reference {os.fspath(source)}" if _is_path(source) else "The reference"
    found, (width, height) = (clean.width, clean.height), given.video.input_size
    scales = {(width * x, height * x): x for x in (zoom, zoom if given.resize is None else 1)}
    if found != size and found not in scales:
        raise InputError(
            "{} is {}x{}, but the output is {}x{}. Give one of that size.".format(
                name, *found, *size
            )
        )
    crop = _scaled_crop(given.video, scales[found]) if found in scales else None
    length, frames = len(clean.timing()), None
    # It may end with the last frame that is scored.
    if not np.flatnonzero(counted)[-1] < length <= len(counted):
        frames = given.frames and _part_of_whole(length, given, places_for, counted)
        if frames is None:
            raise InputError(
                f"{name} has {length} frames, but the output has {len(counted)}. "
                "Give one with a frame for each of the output's."
            )
    if frames is None and crop is None and found == size:
        return clean
    return open_any(source, frames=frames, crop=crop, size=size, raw=raw)


def _scaled_crop(video: VideoSource, scale: int) -> tuple[int, int] | None:
    """The input's crop, in a reference that is so many times as large as the whole input."""
    if video.crop is None:
        return None
    if scale > 1 and any((x - y) % 2 for x, y in zip(video.input_size, video.crop, strict=True)):
        raise InputError(
            "--crop removes an odd number of rows or columns, so the same part of the reference "
            "is not its middle. Change the crop by one, or give a reference of the output's size."
        )
    return video.crop[0] * scale, video.crop[1] * scale


def _part_of_whole(
    length: int,
    given: Input,
    places_for: Callable[[Timing], np.ndarray] | None,
    counted: np.ndarray,
) -> slice | None:
    """The output's frames in a reference of this length, if that is one for the whole input."""
    timing = given.whole.timing()
    if places_for is None:
        return given.frames if length == len(timing) else None
    places, wanted = places_for(timing), range(len(timing))[given.frames or slice(None)]
    if wanted.step > 1 or not np.sum(places < len(timing) - 1) <= length <= len(places):
        return None
    start = int(np.searchsorted(places, wanted.start))
    if start == len(places) or places[start] != wanted.start:
        raise InputError(
            f"Frame {wanted.start} of the input falls between two of the reference's. "
            "Start --frames at one that does not."
        )
    return slice(start, start + len(counted))


def _raw_for(source: Source, given: Input, zoom: int) -> RawFormat | None:
    """What was said of the input holds for a reference in the same kind of file."""
    kinds = {Path(x).suffix.lower() if _is_path(x) else None for x in (source, given.source)}
    if given.raw is None or len(kinds) > 1:
        return None
    size = given.raw.size
    return dataclasses.replace(given.raw, size=size and (size[0] * zoom, size[1] * zoom))


def _is_path(source: Source) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike)
