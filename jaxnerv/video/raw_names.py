"""What the name of a headerless file says about its frames."""

import re
from typing import Any, NamedTuple

_SIZES = {
    "sqcif": (128, 96), "qcif": (176, 144), "cif": (352, 288), "4cif": (704, 576),
    "16cif": (1408, 1152), "sif": (352, 240), "qvga": (320, 240), "vga": (640, 480),
    "720p": (1280, 720), "1080p": (1920, 1080), "2160p": (3840, 2160),
}  # fmt: skip
_LAYOUTS = {
    "gray": "gray", "grey": "gray", "mono": "gray", "400": "gray", "y": "gray",
    "420": "yuv420p", "422": "yuv422p", "444": "yuv444p", "411": "yuv411p", "gbrp": "gbrp",
}  # fmt: skip
_PACKED = {
    "nv12": "nv12", "nv21": "nv21", "nv16": "nv16", "yv12": "yv12", "yuy2": "yuyv422",
    "yuyv": "yuyv422", "uyvy": "uyvy422", "p010": "p010le", "p016": "p016le", "y800": "gray",
    "rgb24": "rgb24", "bgr24": "bgr24", "rgba": "rgba", "bgra": "bgra",
}  # fmt: skip
# As names write them, with and without the point.
_NTSC = {"2397": 24, "2398": 24, "23976": 24, "2997": 30, "29970": 30, "5994": 60, "59940": 60}
_BEGIN, _END = "(?<![0-9a-z])", "(?![0-9a-z])"
_PLANAR = rf"(?:yuv(j)?|{_BEGIN}[pi]?)({{}})(?:p?(8|9|10|12|14|16)|p)?(le|be)?{_END}"
_NUMBER = r"(\d{1,5}(?:\.\d{1,3})?)"
# "fps" may stand between two numbers. It goes with the one that it touches, or else a whole word.
_RATES = (
    rf"{_NUMBER}(?:fps|hz)",
    rf"{_BEGIN}fps{_NUMBER}{_END}",
    rf"{_BEGIN}(?!4(?:00|11|20|22|44)){_NUMBER}[_ -](?:fps|hz)",
    rf"(?:@|{_BEGIN}fps[_ -]?){_NUMBER}",
    rf"{_NUMBER}[_ -](?:fps|hz)",
)


class Named(NamedTuple):
    size: tuple[int, int] | None
    pixel_format: str
    """What the name leaves out is 8-bit 4:2:0."""
    matrix: Any
    fps: float | None
    has_layout: bool
    has_depth: bool


def parse(name: str) -> Named:
    """Each part that is understood is taken out, so that no number is read twice."""
    rest = re.sub(r"\.[a-z]+$", "", name.lower())

    def take(pattern: str, *, leaving: str = "_") -> Any:
        nonlocal rest
        if match := re.search(pattern, rest):
            rest = rest[: match.start()] + leaving + rest[match.end() :]
        return match

    # A slash, which no name holds, marks where the size stood: bare numbers count only after it.
    sides = take(r"(\d{1,9})x(\d{1,9})(?:p(?!4[0-4]|01))?", leaving="/")
    word = None if sides else take(rf"{_BEGIN}({'|'.join(_SIZES)})(?![a-z])", leaving="/")
    size = (int(sides[1]), int(sides[2])) if sides else word and _SIZES[word[1]]

    rate = next(filter(None, map(take, _RATES)), None)
    packed = take(rf"{_BEGIN}({'|'.join(_PACKED)})(?:422|le)?{_END}")
    depth = take(r"(?<!\d)(8|9|10|12|14|16)(?:[_-]?bits?|b(?![a-z])|bpc)")
    # A title may hold one of the words, so the numbers come first.
    planar = take(_PLANAR.format("4(?:00|11|20|22|44)"))
    planar = planar or take(_PLANAR.format("gr[ae]y|mono|gbrp|y(?=8|1[026])"))
    matrix = take(rf"(?:bt|rec)[._-]?(601|709|2020){_END}")
    if not matrix and (matrix := re.search(rf"/.*{_BEGIN}(601|709){_END}", rest)):
        rest = rest[: matrix.start(1)] + rest[matrix.end(1) :]
    rate = rate or take(rf"/[_-]*(?!0)(\d{{2,3}}(?:\.\d{{1,3}})?|{'|'.join(_NTSC)})p?{_END}")

    bits = depth[1] if depth else planar and planar[3]
    if packed:
        is_deep_nv12 = packed[1] == "nv12" and bits == "10"
        pixel_format = "p010le" if is_deep_nv12 else _PACKED[packed[1]]
    else:
        pixel_format = _LAYOUTS[planar[2]] if planar else "yuv420p"
        if bits and bits != "8":
            pixel_format += bits + ((planar and planar[4]) or "le")
        elif planar and planar[1]:
            pixel_format = pixel_format.replace("yuv", "yuvj")
    fps = rate and _rate(rate[1])
    layout = bool(packed or planar)
    return Named(size, pixel_format, matrix and f"bt{matrix[1]}", fps, layout, bool(packed or bits))


def _rate(text: str) -> float | None:
    whole = _NTSC.get(text.replace(".", ""))
    return whole / 1.001 if whole else float(text) or None
