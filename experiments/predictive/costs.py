"""Time and memory. Every command runs in a process of its own, with nothing compiled beforehand."""

import itertools
import shlex
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from experiments.common.commands import command
from jaxnerv.codec.decoding import open_any
from jaxnerv.video import read_video, write_video


def against_grid(clips: Sequence[Path], count: int) -> list[dict[str, Any]]:
    """Each model with no other flag. Decoding is from bytes to RGB frames, after compiling."""
    rows: list[dict[str, Any]] = []
    for clip in clips:
        with tempfile.TemporaryDirectory() as name:
            folder, source, found = Path(name), shlex.quote(str(clip.resolve())), {}
            for model in ("predictive", "grid"):
                line = f"encode {source} -o {model}.nerv --model {model} --frames 0:{count}"
                found[model] = {"clip": clip.name, "model": model, **_figures(folder, line)}
                cold = command(folder, f"decode {model}.nerv -o {model}.npy")
                found[model]["decode_command_seconds"] = cold["wall_seconds"]
            for _, (model, row) in itertools.product(range(4), found.items()):
                speed = _frames_per_second(folder / f"{model}.nerv")
                row["decoded_frames_per_second"] = max(
                    row.get("decoded_frames_per_second", 0), speed
                )
        rows += found.values()
    return rows


def ten_times_the_frames(clips: Sequence[Path], count: int) -> list[dict[str, Any]]:
    """The longer video goes back and forth through the shorter one."""
    rows = []
    for clip in clips:
        frames = read_video(clip, frames=slice(count)).frames
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_video(folder / "short.mp4", frames)
            write_video(folder / "long.mp4", itertools.chain(*[frames, frames[::-1]] * 5))
            for length in ("short", "long"):
                row = _figures(folder, f"encode {length}.mp4 -o {length}.nerv")
                decoding = command(folder, f"decode {length}.nerv -o {length}.y4m")
                costs = {f"decode_{x}": decoding[x] for x in ("wall_seconds", "peak_megabytes")}
                rows.append({"clip": clip.name, **row, **costs})
    return rows


def _figures(folder: Path, line: str) -> dict[str, Any]:
    run = command(folder, line)
    printed = {x: run["printed"][x] for x in ("frames", "width", "height", "bpp", "psnr")}
    return printed | {x: run[x] for x in ("wall_seconds", "peak_megabytes")}


def _frames_per_second(path: Path) -> float:
    began = time.monotonic()
    count = sum(1 for _ in open_any(path))
    return count / (time.monotonic() - began)
