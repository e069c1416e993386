"""Reads the sizes and counts that flags are written in."""

import re

from jaxnerv.errors import InputError


def parse_size(text: str) -> tuple[int, int]:
    """WIDTHxHEIGHT as (width, height)."""
    match = re.fullmatch(r"(\d{1,6})\s*[xX×]\s*(\d{1,6})", text.strip())
    if not match or not int(match[1]) or not int(match[2]):
        raise InputError(f"{text!r} is no size. Write WIDTHxHEIGHT, such as 320x240.")
    return int(match[1]), int(match[2])


def parse_count(text: str) -> int:
    """A count such as 300000, 300k or 0.35M."""
    match = re.fullmatch(r"(\d{1,12}\.?\d*|\.\d+)([km]?)", text.strip().lower().replace("_", ""))
    count = round(float(match[1]) * {"": 1, "k": 1e3, "m": 1e6}[match[2]]) if match else 0
    if count < 1:
        raise InputError(f"{text!r} is no count. Write it like 300000, 300k or 0.35M.")
    return count
