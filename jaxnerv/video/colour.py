"""Conversion between FFmpeg's pixel formats and RGB."""

import av
import numpy as np
from av.video.reformatter import (
    ColorPrimaries,
    ColorRange,
    Colorspace,
    ColorTrc,
    Interpolation,
    VideoReformatter,
)

from jaxnerv.errors import InputError
from jaxnerv.video import tone_mapping
from jaxnerv.video.levels import Scale
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import to_rgb

# The default flags repeat chroma samples and round downwards, which costs tenths of a decibel.
_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT
_HDR_TRANSFERS = {tone_mapping.PQ: "PQ", tone_mapping.HLG: "HLG"}
_UNTAGGED = 2
# In the numbering of stream tags, which is not that of `Colorspace`.
_MATRICES = {"bt709": 1, "bt601": 6, "bt2020": 9}
_SCALER_MATRICES = {"bt709": Colorspace.ITU709, "bt601": Colorspace.ITU601}
DEEP_GREY = ("gray16le", "gray16be")
"""Instruments store 10 to 14 bits in these, so their levels have to be found."""


class ColourConverter:
    """Converts the frames of one pass, reusing its tables. Not to be shared between threads."""

    def __init__(self, matrix: str | None = None, scale: Scale | None = None) -> None:
        """`matrix` takes the place of the frames' tags, and `scale` maps 16-bit grey."""
        self._reformatter, self._matrix, self._scale = VideoReformatter(), matrix, scale

    def to_rgb(self, frame: av.VideoFrame, notices: Notices) -> np.ndarray:
        """Follows the frame's matrix and range; untagged means limited BT.601, as in FFmpeg."""
        layout = frame.format
        if self._scale and layout.name in DEEP_GREY:
            return self._scale.to_rgb(frame.to_ndarray())
        _require_convertible(frame, notices)
        if self._matrix:
            frame.colorspace = _MATRICES[self._matrix]
        has_alpha = layout.has_palette or any(part.is_alpha for part in layout.components)
        tags = {"transfer": frame.color_trc, "primaries": frame.color_primaries}
        is_mapped = _mapping_of(frame) is not None
        formats = ("rgb48le", "rgba64le") if is_mapped else ("rgb24", "rgba")
        try:
            converted = self._reformatter.reformat(
                frame,
                format=formats[has_alpha],
                dst_color_range=ColorRange.JPEG,
                interpolation=_ACCURATE,
                threads=1,
            )
        except av.FFmpegError as error:
            raise InputError(
                f"{notices.name} has a colour space that cannot be converted to RGB. "
                "Export it again as BT.709."
            ) from error
        if is_mapped:
            deep = converted.to_ndarray()
            mapped = tone_mapping.to_bt709(deep[..., :3], **tags)
            return to_rgb(np.dstack([mapped, deep[..., 3:] / np.float32(65535)]), notices)
        # A frame that needed no conversion is still the decoder's reference picture.
        return to_rgb(converted.to_ndarray().copy(), notices)

    def from_rgb(self, frame: np.ndarray, pixel_format: str = "yuv420p") -> av.VideoFrame:
        """From uint8, by default to the colours that `tag_colours` declares."""
        is_full = not pixel_format.startswith(("yuv4", "yuyv", "uyvy", "nv", "p0"))
        return self._reformatter.reformat(
            av.VideoFrame.from_ndarray(frame, format="rgb24"),
            format=pixel_format,
            src_color_range=ColorRange.JPEG,
            dst_colorspace=_SCALER_MATRICES[self._matrix or "bt709"],
            dst_color_range=ColorRange.JPEG if is_full else ColorRange.MPEG,
            interpolation=_ACCURATE,
            threads=1,
        )


def tag_colours(encoder: av.VideoCodecContext) -> None:
    """Declares limited-range BT.709, so that no player has to guess."""
    encoder.pix_fmt = "yuv420p"
    encoder.colorspace = _MATRICES["bt709"]
    encoder.color_range = ColorRange.MPEG
    encoder.color_primaries = ColorPrimaries.BT709
    encoder.color_trc = ColorTrc.BT709
    # Where the conversion puts chroma; H.264 decoders would assume the left.
    encoder.options = {**encoder.options, "chroma_sample_location": "center"}


def colour_choices(frame: av.VideoFrame) -> tuple[str, ...]:
    """Which of `RawFormat`'s choices change frames like this one."""
    if frame.format.name in DEEP_GREY:
        return ("levels",)
    is_yuv = not frame.format.is_rgb and len(frame.format.components) > 2
    return ("matrix",) if is_yuv else ()


def guess_matrix(frame: av.VideoFrame, notices: Notices, *, is_uncompressed: bool) -> str | None:
    """For untagged HD, which players take for BT.709. FFmpeg, and so the papers, do not."""
    is_hd = frame.width >= 1280 or frame.height > 576
    if not (is_hd and frame.colorspace == _UNTAGGED and "matrix" in colour_choices(frame)):
        return None
    name, like = ("601", "FFmpeg does") if is_uncompressed else ("709", "players do")
    notices.warn(f"it has no colour tag. Assuming BT.{name}, as {like}; --matrix changes that.")
    return f"bt{name}"


def _require_convertible(frame: av.VideoFrame, notices: Notices) -> None:
    """Refuses the frames on which FFmpeg's scaler ends the process."""
    if frame.format.is_bayer and min(frame.width, frame.height) < 2:
        raise InputError(f"{notices.name} is too small for a Bayer pattern. Check its size.")
    if frame.format.name.startswith("yaf32"):
        raise InputError(
            f"{notices.name} has {frame.format.name} pixels, which cannot be converted to RGB. "
            "Export it again without alpha."
        )


def _mapping_of(frame: av.VideoFrame) -> str | None:
    if frame.color_trc in _HDR_TRANSFERS:
        return f"HDR ({_HDR_TRANSFERS[frame.color_trc]}) is tone-mapped"
    gamut = tone_mapping.WIDE_GAMUTS.get(frame.color_primaries)
    return gamut and f"its {gamut} colours are converted"


def report_colour_losses(frame: av.VideoFrame, notices: Notices) -> None:
    """Says what 8-bit RGB cannot hold of video like this frame."""
    bits = max(part.bits for part in frame.format.components)
    if mapping := _mapping_of(frame):
        notices.warn(f"{mapping} to 8-bit BT.709.")
    elif bits > 8 and frame.format.name not in DEEP_GREY:
        notices.warn(f"{bits}-bit pixels are rounded to 8 bits.")
