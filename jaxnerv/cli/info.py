"""`jaxnerv info`."""

import dataclasses

from jaxnerv.cli.shell import Result
from jaxnerv.cli.video_flags import Input, ReadingFlags
from jaxnerv.codec.information import info


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ReadingFlags):
    """Describes a video or a .nerv, and checks it for damage."""

    input: Input
    """A .nerv, or anything that encode reads."""


def run(flags: Flags) -> Result:
    return dataclasses.asdict(info(flags.input, **flags.arguments()))


def summary(result: Result) -> str:
    rate = "" if result["constant_rate"] else " on average"
    lines = [
        "{frames} frames of {width}x{height}, {duration:.2f} s at {fps:.5g} fps" + rate,
        "{bytes:,} bytes, {bpp:.4f} bpp"
        + " without the {audio_bytes:,} bytes of audio" * result["audio"],
    ]
    if result["pixel_aspect"] != 1:
        lines.append("pixel aspect {pixel_aspect:.4g}; the size is as displayed")
    if result["model"] is not None:
        values = "{values:,} values in " if result["values"] else ""
        lines.append("{model}: " + values + "{segments} segment" + "s" * (result["segments"] > 1))
    return "\n".join(lines).format(**result)
