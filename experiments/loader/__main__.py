"""Clips a second from the trainers' loader, beside decoding each video's opening for a draw."""

import dataclasses
import itertools
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import av
import numpy as np

from experiments.common.provenance import write_results
from jaxnerv.cavinr.config import PRESETS as CAVINR_PRESETS
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.cli.video_flags import Input
from jaxnerv.data.clips import ClipSet, ClipShape
from jaxnerv.data.footage import resample
from jaxnerv.data.loader import load_ahead
from jaxnerv.errors import InputError
from jaxnerv.metanerv.config import PRESETS as META_PRESETS
from jaxnerv.models.contract import Size
from jaxnerv.video import open_video, read_video

# Name, codec, size, frames, and frames between key frames.
_FILES: list[Any] = [
    ("like_ucf101.avi", "mpeg4", (320, 240), 180, 12),
    ("720p.mp4", "libx264", (1280, 720), 600, 50),
]
_SHAPES = {
    "cavinr-train --preset s --frame-stride 8": dataclasses.replace(
        CAVINR_PRESETS["s"].clip_shape, stride=8
    ),
    "meta-train --preset paper": META_PRESETS["paper"].clip_shape,
}
_OPENING = 300


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Times the loader on a large set's worth of draws, of which none is found in its cache."""

    input: Input
    """A video, from which files like those of two kinds of data set are made."""
    workers: tuple[int, ...] = (1, 2)
    """The numbers of threads to time."""
    seconds: float = 5.0
    """For each timing."""
    out: Path = Path("runs/loader")
    """The folder for the results."""


def run(flags: Flags) -> Result:
    if not (flags.workers and min(flags.workers) > 0 < flags.seconds):
        raise InputError("--workers and --seconds must be above zero.")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, *form in _FILES:
            _write(path := Path(folder) / name, flags.input, *form)
            for preset, shape in _SHAPES.items():
                rates = {str(x): _rate(path, shape, x, flags.seconds) for x in flags.workers}
                row = {"file": name, "run": preset, "clips_per_second": rates}
                rows.append(row | {"decoding_the_opening": 1 / _opening_seconds(path, shape)})
    return write_results(flags.out, "loader", {"rows": rows})


def _write(path: Path, source: str, codec: str, size: Size, count: int, between_keys: int) -> None:
    frames = read_video(source, frames=slice(60), size=size).frames
    with av.open(str(path), "w") as container:
        options = {"preset": "veryfast"} if codec == "libx264" else {"qmax": "6", "bf": "2"}
        stream: Any = container.add_stream(codec, rate=25, options=options)
        context = stream.codec_context
        context.width, context.height, context.gop_size = *size, between_keys
        for frame in itertools.islice(itertools.cycle([*frames, *frames[::-1]]), count):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode(None))


def _rate(path: Path, shape: ClipShape, workers: int, seconds: float) -> float:
    def draw(step: int) -> np.ndarray:  # from a set of its own, so that it also opens the file
        return ClipSet([path], shape, cache_bytes=0).sample(
            np.random.default_rng(step), augment="mild"
        )

    clips = load_ahead(draw, range(10**6), workers=workers)
    list(itertools.islice(clips, workers))
    began, count = time.monotonic(), 0
    while count % workers or time.monotonic() - began < seconds:
        next(clips)
        count += 1
    elapsed = time.monotonic() - began
    clips.close()
    return count / elapsed


def _opening_seconds(path: Path, shape: ClipShape) -> float:
    began, video = time.monotonic(), open_video(path, frames=slice(_OPENING))
    scale = min(2 * max(shape.size[0] / video.width, shape.size[1] / video.height), 1)
    np.stack(
        [resample(x, (round(scale * video.width), round(scale * video.height))) for x in video]
    )
    return time.monotonic() - began


def summary(result: Result) -> str:
    return "\n".join(
        f"{row['run']} from {row['file']}, clips a second by workers: "
        + ", ".join(f"{workers}: {x:.1f}" for workers, x in row["clips_per_second"].items())
        + f"; by decoding the opening: {row['decoding_the_opening']:.1f}"
        for row in result["rows"]
    )


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.loader"))
