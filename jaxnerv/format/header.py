"""A .nerv's header, as a value and as JSON. Nothing that is read is taken on trust."""

import dataclasses
import json
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.format import limits, rans
from jaxnerv.video.sound.packing import MOST_TRACKS, Extent
from jaxnerv.video.timing import Timing

Shapes = dict[str, tuple[int, ...]]

NEIGHBOURS = "neighbours"
"""The feature under which segments are those of `sparse_records`."""
PREDICTIVE = "predictive"
"""The feature, and the model, under which segments are groups of predicted frames."""
AXIS_STEPS = "axis_steps"
"""The feature under which a tensor's steps may vary along any of its axes."""
AUDIO = "audio"
"""The feature, and the key, under which tracks of sound follow the segments."""

_LARGEST_TERM = 2**32 - 1
_LONGEST_TRACK = 2**48 - 1
_MOST_AXES = 8


class Segment(NamedTuple):
    """One network's run of frames, and the length and CRC-32 of its bytes."""

    frames: int
    length: int
    checksum: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Header:
    """Everything in a file but the networks' values."""

    model: dict[str, Any]
    """The config of every segment's network, as plain data."""
    weights: Shapes
    codes: Shapes
    """The shapes of one frame's codes."""
    timing: Timing
    pixel_aspect: Fraction
    segments: tuple[Segment, ...]
    requires: tuple[str, ...] = ()
    """The features that the picture needs. That of sound follows from `audio`."""
    audio: tuple[Extent, ...] = ()

    @property
    def name(self) -> str:
        return self.model["model"]

    @property
    def lengths(self) -> list[int]:
        return [segment.frames for segment in self.segments]

    @property
    def size(self) -> tuple[int, int]:
        width, height = self.model["size"]
        return width, height

    @property
    def values(self) -> int:
        """The numbers that the whole file stores."""
        return sum(self.segment_values(segment.frames) for segment in self.segments)

    def shapes(self, frames: int) -> list[tuple[int, ...]]:
        """The tensors of a segment of that many frames, in stored order."""
        return [*self.weights.values(), *((frames, *row) for row in self.codes.values())]

    def segment_values(self, frames: int) -> int:
        return sum(map(math.prod, self.shapes(frames)))


def to_json(header: Header) -> bytes:
    durations = header.timing.durations
    firsts = np.flatnonzero(np.diff(durations, prepend=0))
    runs = np.stack([np.diff(firsts, append=len(durations)), durations[firsts]], 1)
    fields = {
        "requires": header.requires,
        "model": header.model,
        "weights": list(header.weights.items()),
        "codes": list(header.codes.items()),
        "time_base": header.timing.time_base.as_integer_ratio(),
        "durations": runs.tolist(),
        "pixel_aspect": header.pixel_aspect.as_integer_ratio(),
        "segments": header.segments,
    }
    if header.audio:
        fields |= {"requires": [*header.requires, AUDIO], AUDIO: header.audio}
    return json.dumps(fields, separators=(",", ":")).encode()


def from_json(text: bytes) -> Header:
    """The header, once every limit that needs no model has been checked.

    Raises:
        InputError: If it is beyond a limit or needs a newer decoder.
        ValueError: If it is malformed.
    """
    limits.require(len(text), limits.HEADER_BYTES, "bytes of header")
    try:
        fields = json.loads(text.decode())
    except (ValueError, RecursionError) as error:
        raise ValueError("its header is not JSON") from error
    if not isinstance(fields, dict):
        raise ValueError("its header is not a table")
    if features := [
        x for x in _list(fields, "requires") if x not in (NEIGHBOURS, PREDICTIVE, AXIS_STEPS, AUDIO)
    ]:
        raise InputError(
            f"it needs the feature {features[0]!r:.40}, which this jaxnerv lacks. Upgrade jaxnerv."
        )

    segments = tuple(
        Segment(*_integers(row, "segments", length=3, least=0)) for row in _list(fields, "segments")
    )
    frames = sum(segment.frames for segment in segments)
    limits.require(frames, limits.FRAMES, "frames")
    if not segments or not all(segment.frames for segment in segments):
        raise ValueError("a segment has no frames")
    header = Header(
        model=_model(fields.get("model")),
        weights=_shapes(fields, "weights"),
        codes=_shapes(fields, "codes"),
        timing=_timing(fields, frames),
        pixel_aspect=_ratio(fields, "pixel_aspect"),
        segments=segments,
        requires=tuple(x for x in fields["requires"] if x != AUDIO),
        audio=_audio(fields) if AUDIO in fields["requires"] else (),
    )
    stretch = math.ceil(max(header.pixel_aspect, 1 / header.pixel_aspect))
    limits.require(stretch, limits.PIXEL_STRETCH, "as the ratio of a pixel's sides")
    _check_segments(header)
    return header


def _check_segments(header: Header) -> None:
    fixed = header.segment_values(0)
    per_frame = header.segment_values(1) - fixed
    for segment in header.segments:
        values = fixed + per_frame * segment.frames
        limits.require(segment.frames, limits.SEGMENT_FRAMES, "frames in a segment")
        limits.require(values, limits.SEGMENT_VALUES, "values in a segment")
        is_overfull = segment.length * rans.LONGEST_LANE < values * rans.STATE_BYTES
        if is_overfull and NEIGHBOURS not in header.requires:
            raise ValueError(f"{segment.length:,} bytes cannot hold {values:,} values")


def _audio(fields: dict[str, Any]) -> tuple[Extent, ...]:
    rows = _list(fields, AUDIO)
    limits.require(len(rows), MOST_TRACKS, "tracks of sound")
    if not rows:
        raise ValueError(f"its header has no valid {AUDIO}")
    return tuple(Extent(*_integers(x, AUDIO, length=2, least=0, most=_LONGEST_TRACK)) for x in rows)


def _model(model: Any) -> dict[str, Any]:
    if not isinstance(model, dict) or not isinstance(model.get("model"), str):
        raise ValueError("its header names no model")
    width, height = _integers(model.get("size"), "size", length=2)
    limits.require(max(width, height), limits.SIDE, "pixels along a side")
    limits.require(width * height, limits.PIXELS, "pixels in a frame")
    limits.require_settings(model)
    return model


def _shapes(fields: dict[str, Any], key: str) -> Shapes:
    rows = _list(fields, key)
    limits.require(len(rows), limits.TENSORS, "tensors")
    shapes = {}
    for row in rows:
        match row:
            case [str(name), list(shape)] if name not in shapes and len(shape) <= _MOST_AXES:
                shapes[name] = _integers(shape, key, length=len(shape))
            case _:
                raise ValueError(f"its header has no valid {key}")
    return shapes


def _timing(fields: dict[str, Any], frames: int) -> Timing:
    runs = [_integers(row, "durations", length=2) for row in _list(fields, "durations")]
    if sum(count for count, _ in runs) != frames:
        raise ValueError("its timing and its segments differ in length")
    counts, ticks = np.array(runs, np.int64).T
    return Timing.from_durations(np.repeat(ticks, counts), _ratio(fields, "time_base"))


def _ratio(fields: dict[str, Any], key: str) -> Fraction:
    return Fraction(*_integers(fields.get(key), key, length=2))


def _list(fields: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(fields.get(key), list):
        raise ValueError(f"its header has no valid {key}")
    return fields[key]


def _integers(
    row: Any, key: str, *, length: int, least: int = 1, most: int = _LARGEST_TERM
) -> tuple[int, ...]:
    is_row = isinstance(row, list) and len(row) == length
    if not (is_row and all(type(x) is int and least <= x <= most for x in row)):
        raise ValueError(f"its header has no valid {key}")
    return tuple(row)
