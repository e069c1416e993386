"""Reads the sizes and counts that flags are written in."""

import re
from fractions import Fraction

from jaxnerv.errors import InputError


def parse_size(text: str) -> tuple[int, int]:
    """WIDTHxHEIGHT as (width, height)."""
    match = re.fullmatch(r"(\d{1,6})\s*[xX×]\s*(\d{1,6})", text.strip())
    if not match or not int(match[1]) or not int(match[2]):
        raise InputError(f"{text!r} is no size. Write WIDTHxHEIGHT, such as 320x240.")
    return int(match[1]), int(match[2])


def parse_resize(text: str | None) -> tuple[int, int] | int | None:
    """WIDTHxHEIGHT, or the longer side alone."""
    if text is None:
        return None
    return int(text) if re.fullmatch(r"[1-9]\d{0,5}", text.strip()) else parse_size(text)


def parse_region(text: str) -> tuple[int, int, int, int]:
    """WIDTHxHEIGHT+LEFT+TOP as (left, top, width, height)."""
    match = re.fullmatch(r"([^+]+)\+(\d{1,6})\+(\d{1,6})", text.strip())
    if not match:
        raise InputError(f"{text!r} is no region. Write WIDTHxHEIGHT+LEFT+TOP, such as 64x48+10+0.")
    return int(match[2]), int(match[3]), *parse_size(match[1])


def parse_count(text: str) -> int:
    """A count such as 300000, 300k or 0.35M."""
    match = re.fullmatch(r"(\d{1,12}\.?\d*|\.\d+)([km]?)", text.strip().lower().replace("_", ""))
    count = round(float(match[1]) * {"": 1, "k": 1e3, "m": 1e6}[match[2]]) if match else 0
    if count < 1:
        raise InputError(f"{text!r} is no count. Write it like 300000, 300k or 0.35M.")
    return count


def parse_frames(text: str | None) -> slice | None:
    """START:STOP as in Python: either may be left out, or count from the end."""
    if text is None:
        return None
    match = re.fullmatch(r"(-?\d{1,12})?:(-?\d{1,12})?", text.strip())
    if not match:
        raise InputError(f"{text!r} is no range of frames. Write START:STOP, such as 0:60.")
    return slice(*(None if end is None else int(end) for end in match.groups()))


def parse_levels(text: str) -> tuple[float, float]:
    """BLACK:WHITE, such as -1000:1000."""
    try:
        black, white = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"{text!r} are no levels. Write BLACK:WHITE, such as 0:4095.") from None
    return black, white


def parse_rate(text: str) -> Fraction:
    """Frames per second, such as 24, 29.97 or 30000/1001."""
    if not re.fullmatch(r"\d{1,6}(\.\d{1,3}|/[1-9]\d{0,5})?", text.strip()):
        raise InputError(f"{text!r} is no frame rate. Write it like 24, 29.97 or 30000/1001.")
    return Fraction(text)
