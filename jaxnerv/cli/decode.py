"""`jaxnerv decode`."""

import dataclasses
from typing import Annotated, ClassVar

import tyro

from jaxnerv.cli.manual import COMMON
from jaxnerv.cli.shell import CommonFlags, Groups, Result
from jaxnerv.cli.values import parse_frames, parse_rate, parse_region
from jaxnerv.cli.video_flags import FrameRange, Input, Output, Size, optional_size
from jaxnerv.format.container import NervFile


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Turns a .nerv file back into video."""

    GROUPS: ClassVar[Groups] = {
        COMMON: "frames crop no_audio force",
        "Other sizes and times": "size region fps times",
    }

    input: Input
    """The .nerv."""
    output: Output
    """A file such as .mp4, .gif, .y4m or .npy, a folder for PNGs, or - for standard output."""
    frames: FrameRange = None
    """Decode only these frames."""
    weights: str | None = None
    """What encode was given as --weights, unless that comes with jaxnerv."""
    size: Size = None
    """Draw at this size. It needs cavinr, siren or nerf, as do the next three."""
    region: Annotated[str | None, tyro.conf.arg(metavar="WxH+LEFT+TOP")] = None
    """Draw only this part of the frame."""
    fps: str | None = None
    """Draw at this constant rate, at the same speed."""
    times: tuple[float, ...] | None = None
    """Draw at these seconds."""
    crop: Size = None
    """Keep this much of the middle of what is drawn. Any model allows it."""
    no_audio: bool = False
    """Leave out the file's sound."""
    force: bool = False
    """Replace an existing output."""


def run(flags: Flags) -> Result:
    frames, header = parse_frames(flags.frames), NervFile(flags.input).header
    # Imported late, so that a bad header is refused without waiting for JAX.
    from jaxnerv.codec.decoding import decode
    from jaxnerv.codec.views import Request
    from jaxnerv.run.cores import use_cores

    use_cores()
    request = Request(
        size=optional_size(flags.size),
        region=None if flags.region is None else parse_region(flags.region),
        fps=None if flags.fps is None else parse_rate(flags.fps),
        times=flags.times,
    )
    options = {"frames": frames, "weights": flags.weights, "force": flags.force}
    options["audio"] = not flags.no_audio
    crop = optional_size(flags.crop)
    decode(flags.input, flags.output, crop=crop, **options, **dataclasses.asdict(request))
    width, height = crop or request.view(header.size).size
    count = len(request.schedule(header.timing, frames)[1])
    return {"output": flags.output, "frames": count, "width": width, "height": height}


def summary(result: Result) -> str:
    return "Wrote {output}: {frames} frames of {width}x{height}.".format(**result)
