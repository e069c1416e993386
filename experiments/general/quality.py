"""Scores a `general` start beside thumbnails that hold as many values."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
from PIL import Image

from jaxnerv.metanerv.fitters import mean_psnr
from jaxnerv.metanerv.general import cosine_start
from jaxnerv.metanerv.starts import LearnedStart
from jaxnerv.metanerv.whole import VideoFitter
from jaxnerv.run.progress import progress_bar
from jaxnerv.video import open_video, read_video

Rows = list[dict[str, Any]]

_TO_YCBCR = np.array(
    [[0.299, 0.587, 0.114], [-0.1687, -0.3313, 0.5], [0.5, -0.4187, -0.0813]], np.float32
)
_PLANE_SHARES = (10 / 12, 1 / 12, 1 / 12)
_MORE_STEPS = (10, 30)


def thumbnail(frame: np.ndarray, *, values: float) -> np.ndarray:
    """A frame shrunk to at least so many values and enlarged again, both by Lanczos.

    It is luma-weighted: each chroma plane has a tenth of luma's values. None is rounded.
    """
    height, width, _ = frame.shape
    planes = []
    for weights, share in zip(_TO_YCBCR, _PLANE_SHARES, strict=True):
        rows = max(round(math.sqrt(share * values * height / width)), 1)
        plane = Image.fromarray(frame @ weights)
        small = plane.resize((math.ceil(share * values / rows), rows), Image.Resampling.LANCZOS)
        planes.append(np.asarray(small.resize((width, height), Image.Resampling.LANCZOS)))
    rgb = np.stack(planes, -1) @ np.linalg.inv(_TO_YCBCR).T
    return np.rint(rgb).clip(0, 255).astype(np.uint8)


def whole(learned: LearnedStart, clips: list[Path]) -> Rows:
    """Every frame of each clip, at its own size."""
    fitter, rows = VideoFitter(learned=learned), []
    with progress_bar("fitting", total=len(clips), unit="clip") as bar:
        for clip in clips:
            video = open_video(clip)
            count = sum(1 for _ in fitter.fit(clip.name, video, (video.width, video.height)))
            values, psnr = (fitter.rows[-1][name] for name in ("values", "meta_psnr"))
            scores = [mean_psnr(thumbnail(x, values=values / count), x) for x in video]
            rows.append(
                {
                    "name": clip.name,
                    "shape": [count, video.height, video.width],
                    "share": values / (3 * count * video.height * video.width),
                    "psnr": psnr[1:],
                    "thumbnail": float(np.mean(scores)),
                    "lead": psnr[-1] - float(np.mean(scores)),
                }
            )
            bar.update()
    means = {
        x: np.mean([row[x] for row in rows], 0).tolist() for x in ("psnr", "thumbnail", "lead")
    }
    return [*rows, {"name": "mean", **means, "least_lead": min(row["lead"] for row in rows)}]


def parts(learned: LearnedStart, clips: list[Path]) -> Rows:
    """On each clip's first group: the start before it had learned anything, and further steps."""
    model: Any = learned.model
    steps = learned.start.steps
    untrained = dataclasses.replace(
        learned, start=cosine_start(jax.random.key(0), model, steps=steps)
    )
    fitters = {
        "cosine start": VideoFitter(learned=untrained),
        "learned start": VideoFitter(learned=learned, adam_steps=max(_MORE_STEPS)),
    }
    thumbnails = []
    for clip in clips:
        frames = read_video(clip, frames=slice(learned.frames)).frames
        for fitter in fitters.values():
            list(fitter.fit(clip.name, frames, frames.shape[2:0:-1]))
        values = fitter.rows[-1]["values"] / len(frames)
        thumbnails += [mean_psnr(thumbnail(x, values=values), x) for x in frames]
    rows: Rows = [{"name": "thumbnail", "psnr": float(np.mean(thumbnails))}]
    return rows + [{"name": name, "psnr": x.results()["meta_psnr"]} for name, x in fitters.items()]
