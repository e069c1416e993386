"""The time and memory of the whole `adapt` command, beside those of `encode`."""

import itertools
import shlex
import tempfile
from pathlib import Path
from typing import Any

from experiments.common.commands import command
from jaxnerv.video import read_video, write_video

_FRAMES = 48


def time_and_memory(init: str, clip: Path) -> list[dict[str, Any]]:
    """On the clip's first frames, and on those ten times over. Nothing is compiled beforehand."""
    frames = read_video(clip, frames=slice(_FRAMES)).frames
    start = shlex.quote(str(Path(init).resolve()) if Path(init).exists() else init)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_video(folder / "short.mp4", frames)
        write_video(folder / "long.mp4", itertools.chain(*[frames, frames[::-1]] * 5))
        runs = {
            "adapt": command(folder, f"adapt short.mp4 --init {start} --save short_out.mp4"),
            "encode": command(folder, "encode short.mp4 -o short.nerv --model grid"),
            "adapt, ten times the frames": command(
                folder, f"adapt long.mp4 --init {start} --save long_out.mp4"
            ),
        }
    return [
        {"name": name, "clip": clip.name, "shape": frames.shape[:3]}
        | {key: run[key] for key in ("command", "wall_seconds", "peak_megabytes")}
        | {"psnr": run["printed"].get("psnr") or run["printed"]["meta_psnr"][-1]}
        for name, run in runs.items()
    ]
