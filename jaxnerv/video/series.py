"""Which frames belong together, and in what order, where an input holds several series."""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices

_DECIMAL = re.compile(r"(?<![0-9.])[0-9]+\.[0-9]+(?![0-9]|\.[0-9])")
_PLACEHOLDER = re.compile(r"(%0?[0-9]*d|\*)")
_PICTURES = re.compile("img|image|frame|rgb|colou?r|left|jpe?g", re.IGNORECASE)


def choose_series(names: Sequence[str], series: int | None, notices: Notices, default: int) -> int:
    """The index of the one that was asked for, or else the default with a notice."""
    listed = [f"{at}: {name}" for at, name in enumerate(names)]
    listing = ", ".join(listed if len(listed) <= 8 else [*listed[:4], "…", listed[-1]])
    if series is not None and not 0 <= series < len(names):
        raise InputError(f"{notices.name} has no series {series}. Choose from {listing}.")
    if series is None and len(names) > 1:
        notices.warn(
            f"it holds {len(names)} series ({listing}). "
            f"Reading {names[default]}; --series N chooses another."
        )
    return default if series is None else series


def name_pattern(name: str) -> re.Pattern[str] | None:
    """What a name like img_%04d.png or left_*.jpg matches; None for a plain name."""
    parts = _PLACEHOLDER.split(name)
    fields = ((".*" if x == "*" else "[0-9]+") if at % 2 else re.escape(x)
              for at, x in enumerate(parts))  # fmt: skip
    return re.compile("".join(fields)) if len(parts) > 1 else None


def frames_in_order(images: list[Path], series: int | None, notices: Notices) -> list[Path]:
    """Of a folder's images in natural order, those of one series in playing order."""
    groups = _parallel_series(_without_strays(images, notices))
    names = list(groups)
    best = max(names, key=lambda name: (len(groups[name]), len(_PICTURES.findall(name))))
    chosen = groups[names[choose_series(names, series, notices, names.index(best))]]
    return _by_decimals(chosen, notices)


def _without_strays(images: list[Path], notices: Notices) -> list[Path]:
    """Among mostly numbered images, one without a number (cover.jpg) is not a frame."""
    is_numbered = [any(map(str.isdigit, path.stem)) for path in images]
    if all(is_numbered) or 2 * sum(is_numbered) <= len(images):
        return images
    example = images[is_numbered.index(False)].name
    notices.warn(f"images without a frame number, such as {example}, are skipped.")
    return list(itertools.compress(images, is_numbered))


def _parallel_series(images: list[Path]) -> dict[str, list[Path]]:
    """Series are names that differ in more than their numbers, and that count the same frames."""
    groups, numbers = defaultdict(list), defaultdict(set)
    for path in images:
        # A camera's number is part of a word, where a frame's comes last.
        stem = re.sub(r"(?<=[a-z])([0-9])(?=[_.-]\D*[0-9]{2})", _as_letter, path.stem.casefold())
        name = re.sub("[0-9]+", "*", stem) + path.suffix.lower()
        groups[name].append(path)
        numbers[name].add(tuple(map(int, re.findall("[0-9]+", stem))))
    counted = [x for x in numbers.values() if len(x) > 1]
    is_parallel = len(set().union(*counted)) < 0.75 * sum(map(len, counted))
    if not is_parallel or 2 * sum(map(len, counted)) <= len(images):
        return {"all images": images}
    return {f"{x[0].name} and {len(x) - 1} more": x for x in groups.values()}


def _as_letter(digit: re.Match[str]) -> str:
    return "ABCDEFGHIJ"[int(digit[0])]


def _by_decimals(images: list[Path], notices: Notices) -> list[Path]:
    """Names such as 0.25 and 0.5 are times, unless two would then be equal, as 1.1 and 1.10 are."""

    def key(path: Path) -> tuple[str | float, ...]:
        parts = re.split(rf"({_DECIMAL.pattern}|[0-9]+)", path.stem.casefold())
        return tuple(float(x) if at % 2 else x for at, x in enumerate(parts))

    decimal = sorted(images, key=key)
    if decimal == images or len(set(map(key, images))) < len(images):
        return images
    notices.warn("the numbers in its names are ordered as decimals. Rename them for another order.")
    return decimal
