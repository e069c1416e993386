"""The README's picture: a part of one frame, step by step, beside a thumbnail."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.general.quality import thumbnail
from jaxnerv.metanerv.fitters import mean_psnr
from jaxnerv.metanerv.starts import LearnedStart
from jaxnerv.metanerv.whole import fit_group
from jaxnerv.video import read_video

_DETAIL = 150


def draw(learned: LearnedStart, clip: Path, out: Path) -> list[dict[str, Any]]:
    """Of the clip's last group, where its middle frame has the most detail."""
    frames = read_video(clip, frames=slice(-learned.frames, None)).frames
    values, by_step = fit_group(learned, frames)
    steps = itertools.islice(by_step, 1, learned.start.steps + 1)
    copies = {f"step {at}": x for at, x in enumerate(steps, 1)}
    copies["thumbnail"] = np.stack([thumbnail(x, values=values / len(frames)) for x in frames])
    scores = {name: mean_psnr(x, frames) for name, x in copies.items()}

    middle, (_, height, width, _) = len(frames) // 2, frames.shape
    edges = np.abs(np.diff(frames[middle].mean(-1))) ** 2
    corners = itertools.product(*(range(0, max(x - _DETAIL, 1), 16) for x in (height, width)))
    boxes = [np.s_[top : top + _DETAIL, left : left + _DETAIL] for top, left in corners]
    box = max(boxes, key=lambda x: edges[x].sum())
    figure = Figure(figsize=(12, 2.1), layout="constrained")
    ratios = [width / height, *[1] * (len(copies) + 1)]
    panels = [(f"{width}×{height}, after the last step", list(copies.values())[-2][middle])]
    panels += [(f"{name}: {scores[name]:.1f} dB", x[middle][box]) for name, x in copies.items()]
    panels += [("original", frames[middle][box])]
    row = figure.subplots(1, len(panels), width_ratios=ratios)
    for axes, (title, picture) in zip(row, panels, strict=True):
        axes.imshow(picture)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "steps.png", dpi=110)
    return [{"name": name, "psnr": x} for name, x in scores.items()]
