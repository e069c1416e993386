"""Opening a file with FFmpeg such that it can read that file and nothing else."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from jaxnerv.video.pixels import MAX_SIDE

# Self-contained formats only. FFmpeg goes by content, so without this list any file could be a
# playlist or script naming further files and servers, and a text file would play as a video.
_VIDEO_FORMATS = (
    "apng,asf,av1,avi,cine,dirac,dnxhd,dv,flv,gif,h261,h263,h264,hevc,ivf,jpeg_pipe,m4v,matroska,"
    "mjpeg,mov,mpeg,mpegts,mpegvideo,mpjpeg,mxf,nut,obu,ogg,rm,swf,vc1,vvc,wtv,yuv4mpegpipe"
)
# Opened only to tell the user that they hold no video.
_AUDIO_FORMATS = "aac,ac3,aiff,caf,flac,mp3,wav"

# Before version 19, PyAV refuses tags that are not UTF-8 unless told otherwise.
_ANY_METADATA: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)

DECODER_OPTIONS = {"max_pixels": str(MAX_SIDE**2)}


def open_local(
    path: Path, *, raw_layout: dict[str, str] | None = None
) -> av.container.InputContainer:
    """Opens `path`, as raw frames if their layout is given."""
    return av.open(
        f"file:{path.absolute()}",  # The prefix stops a colon from naming a protocol.
        format="rawvideo" if raw_layout else None,
        options=DECODER_OPTIONS,
        container_options={
            "protocol_whitelist": "file",
            "format_whitelist": "rawvideo" if raw_layout else f"{_VIDEO_FORMATS},{_AUDIO_FORMATS}",
            "fflags": "-genpts",  # Invented timestamps would hide that there are none.
            **(raw_layout or {}),
        },
        **_ANY_METADATA,
    )


def ratio_of(stated: Any) -> Fraction:
    """One of FFmpeg's ratios, whose type depends on PyAV's version, or 1 if it is unknown."""
    return Fraction(stated or 1)
