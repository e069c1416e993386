"""`jaxnerv decode`."""

import dataclasses

import tyro

from jaxnerv.cli.shell import CommonFlags, Result
from jaxnerv.cli.values import parse_frames
from jaxnerv.cli.video_flags import FrameRange, Output
from jaxnerv.codec.container import NervFile


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Turns a .nerv file back into video."""

    input: tyro.conf.Positional[str]
    """The .nerv."""
    output: Output
    """A .mp4, .mkv, .webm, .gif or .npy file, or a folder for PNGs."""
    frames: FrameRange = None
    """Decode only these frames."""
    force: bool = False
    """Replace an existing output."""


def run(flags: Flags) -> Result:
    frames, header = parse_frames(flags.frames), NervFile(flags.input).header
    # Imported late, so that a bad header is refused without waiting for JAX.
    from jaxnerv.codec.decoding import decode

    decode(flags.input, flags.output, frames=frames, force=flags.force)
    width, height = header.size
    count = len(header.timing[frames or slice(None)])
    return {"output": flags.output, "frames": count, "width": width, "height": height}


def summary(result: Result) -> str:
    return "Wrote {output}: {frames} frames of {width}x{height}.".format(**result)
