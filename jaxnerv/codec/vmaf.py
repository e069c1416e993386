"""VMAF, by the libvmaf inside PyAV, with its default model (v0.6.1)."""

import contextlib
import gc
import json
import tempfile
from fractions import Fraction
from pathlib import Path

import av
import av.filter

from jaxnerv.errors import InputError
from jaxnerv.video.colour import ColourConverter
from jaxnerv.video.source import VideoSource

LEAST_SIDE = 33  # libvmaf halves a frame four times, and reads out of bounds on what is left
_TICK = Fraction(1, 25)


def mean_vmaf(reference: VideoSource, distorted: VideoSource) -> float:
    """The mean over frames, scored on limited-range BT.709 luma."""
    if "libvmaf" not in av.filter.filters_available:
        raise InputError("This PyAV has no libvmaf. Install PyPI's wheel, or leave out --vmaf.")
    if min(reference.width, reference.height) < LEAST_SIDE:
        raise InputError(f"VMAF needs frames of {LEAST_SIDE} pixels a side. Leave out --vmaf.")
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "vmaf.json"
        _run_filter(reference, distorted, log)
        gc.collect()  # the filter writes its log when freed, and its graph holds cycles
        return json.loads(log.read_text())["pooled_metrics"]["vmaf"]["mean"]


def _run_filter(reference: VideoSource, distorted: VideoSource, log: Path) -> None:
    graph, converter = av.filter.Graph(), ColourConverter()
    scorer = graph.add("libvmaf", log_path=str(log), log_fmt="json")
    layout = {
        "video_size": f"{reference.width}x{reference.height}",
        "pix_fmt": "yuv420p",
        "time_base": str(_TICK),
        "colorspace": "bt709",
        "range": "tv",
    }
    inlets = [graph.add("buffer", None, **layout) for _ in range(2)]
    for pad, inlet in enumerate(inlets):
        inlet.link_to(scorer, 0, pad)
    outlet = graph.add("buffersink")
    scorer.link_to(outlet)
    graph.configure()

    def drain() -> None:
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while True:
                outlet.pull()

    for index, pair in enumerate(zip(distorted, reference, strict=True)):
        for inlet, pixels in zip(inlets, pair, strict=True):
            frame = converter.from_rgb(pixels)
            frame.pts, frame.time_base = index, _TICK
            inlet.push(frame)
        drain()
    for inlet in inlets:
        inlet.push(None)
    drain()
