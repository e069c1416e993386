"""Whole commands, from one movie to another, against FFmpeg's nlmeans doing the same."""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import av
import av.filter
import numpy as np
from PIL import Image

from experiments.common.commands import command
from jaxnerv.benchmark.masks import hole_of
from jaxnerv.restoration.damage import with_white_noise
from jaxnerv.video import write_video

_NOISE = 10


def against_nlmeans(tasks: Sequence[str], clean: np.ndarray) -> list[dict[str, Any]]:
    """Each command runs twice: first with nothing compiled, and then with what it has cached."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_video(folder / "clean.mp4", clean)
        write_video(folder / "noisy.mp4", with_white_noise(np.random.default_rng(0), clean, _NOISE))
        Image.fromarray(hole_of("central", *clean.shape[:3])).save(folder / "mask.png")
        peer = _nlmeans_seconds(folder / "noisy.mp4", folder / "nlmeans.mp4")
        rows: list[dict[str, Any]] = []
        for task in tasks:
            line = f"{task} {'noisy' if task == 'denoise' else 'clean'}.mp4 -o out.mp4 --force"
            line += " --mask mask.png" * (task == "inpaint")
            own = folder / task  # so that no task finds another's compiled programs
            own.mkdir()
            for file in ("clean.mp4", "noisy.mp4", "mask.png"):
                (own / file).hardlink_to(folder / file)
            first, second = (command(own, line, cached=True) for _ in range(2))
            seconds = {"first": first["wall_seconds"], "second": second["wall_seconds"]}
            costs = {"peak_megabytes": first["peak_megabytes"], "nlmeans_seconds": peer}
            rows.append({"task": task} | {f"{k}_seconds": x for k, x in seconds.items()} | costs)
    return rows


def _nlmeans_seconds(source: Path, output: Path) -> float:
    """As `ffmpeg -i SOURCE -vf nlmeans=s=5:p=7:r=15 OUTPUT` works: in 4:2:0, on every core."""
    began = time.monotonic()
    with av.open(source) as reading, av.open(output, "w") as writing:
        given, graph = reading.streams.video[0], av.filter.Graph()
        made = writing.add_stream("libx264", rate=given.average_rate)
        made.width, made.height, made.thread_type = given.width, given.height, "AUTO"
        nodes = graph.add("nlmeans", f"s={_NOISE / 2}:p=7:r=15"), graph.add("buffersink")
        graph.link_nodes(graph.add_buffer(template=given), *nodes).configure()
        for frame in reading.decode(given):
            graph.push(frame)
            writing.mux(made.encode(graph.vpull()))
        writing.mux(made.encode(None))
    return time.monotonic() - began
