"""Tells which clips are copies or cuts of one recording."""

import functools
import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.read import read_video

# What tells apart the copies of one recording: a size, a rate, a pixel format or a quantiser.
_FORM = re.compile(
    r"[_. -](\d{2,5}x\d{2,5}(?:_\d{2,3}(?![0-9a-z]))?|\d{3,4}[pi]\d*|[248]k|[q4]?cif"
    r"|[\d.]+fps|\d+bit|(?:yuv|p)4[0-4]{2}p?[0-9lbe]{0,4}|4[24][024](?=_\d+bit)|yuv|qp_?\d+|copy)(?![0-9a-z])",
    re.IGNORECASE,
)
# What tells apart its cuts: UCF101's _c01, HMDB-51's tags, Kinetics' times, or a plain number.
CUT = r"(?:_[a-z]_[cn]m_np\d+_[a-z]{2}_[a-z]{3})?[_-]c?\d+$"
_CUT_OR_TIMES = re.compile(rf"_\d{{6}}_\d{{6}}$|{CUT}")
_HASHED_BYTES = 1 << 16
_ALIKE = 8  # levels, on average, between two tiny pictures


def copy_name(clip: Path) -> str:
    """A name that the copies of one clip share."""
    return _FORM.sub("", clip.name if clip.is_dir() else clip.stem)


def source_of(clip: Path) -> str:
    """A name that the cuts and copies of one recording share."""
    return _CUT_OR_TIMES.sub("", copy_name(clip))


def namesakes_among(clips: Sequence[Path], originals: Sequence[Path]) -> set[Path]:
    """Those with an original's name, and a first frame that looks like its own.

    A name alone proves nothing, since sets often number the clips of each side from 1.
    """
    glimpse, by_name = functools.cache(_glimpse), defaultdict(list)
    for original in originals:
        by_name[copy_name(original)].append(original)

    def is_copy(clip: Path) -> bool:
        namesakes = by_name.get(copy_name(clip), ())
        return any(np.abs(glimpse(clip) - glimpse(x)).mean() < _ALIKE for x in namesakes)

    return set(filter(is_copy, clips))


def twins_among(clips: Sequence[Path], originals: Sequence[Path]) -> set[Path]:
    """Those with an original's bytes, under any name."""
    sizes = set(map(_byte_size, originals)).intersection(map(_byte_size, clips)) - {0}
    digests = {_digest(x) for x in originals if _byte_size(x) in sizes}
    return {x for x in clips if _byte_size(x) in sizes and _digest(x) in digests}


def _byte_size(clip: Path) -> int:
    return clip.stat().st_size if clip.is_file() else 0


def _digest(clip: Path) -> bytes:
    """Of a file's size, start, middle and end."""
    digest, size = hashlib.sha256(b"%d" % _byte_size(clip)), _byte_size(clip)
    try:
        with clip.open("rb") as file:
            for start in sorted({0, *(max(x - _HASHED_BYTES, 0) for x in (size // 2, size))}):
                file.seek(start)
                digest.update(file.read(_HASHED_BYTES))
    except OSError:
        return bytes(clip)
    return digest.digest()


def _glimpse(clip: Path) -> np.ndarray:
    try:
        return read_video(clip, frames=slice(1), size=(16, 16)).frames.astype(np.float32)
    except InputError:
        return np.full(1, np.nan)
