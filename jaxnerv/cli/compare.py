"""`jaxnerv compare`."""

import dataclasses
from typing import Annotated

import tyro

from jaxnerv.cli.shell import Result
from jaxnerv.cli.video_flags import FrameRange, ReadingFlags, Resize
from jaxnerv.codec.comparison import compare


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ReadingFlags):
    """Scores a copy of a video against the original. Either may be a .nerv."""

    reference: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="ORIGINAL")]
    """The original."""
    distorted: Annotated[tyro.conf.Positional[str], tyro.conf.arg(metavar="COPY")]
    """The copy."""
    vmaf: bool = False
    """Compute VMAF too."""
    frames: FrameRange = None
    """The frames of the original that the copy holds."""
    resize: Resize = None
    """Resize the original first, as encode did."""
    weights: str | None = None
    """For a .nerv, what encode was given as --weights, unless that comes with jaxnerv."""


def run(flags: Flags) -> Result:
    return dataclasses.asdict(compare(flags.reference, flags.distorted, **flags.arguments()))


def summary(result: Result) -> str:
    line = "{frames} frames, in RGB: PSNR {psnr:.2f} dB, SSIM {ssim:.4f}, MS-SSIM {ms_ssim:.4f}"
    line += "\nIn YUV: PSNR {psnr_y:.2f} dB of Y, {psnr_yuv:.2f} dB of all three at 6:1:1"
    return (line if result["vmaf"] is None else line + ", VMAF {vmaf:.2f}").format(**result)
