"""The picture and the plot of a comparison between starts."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxnerv.metanerv.comparison import Example
from jaxnerv.outputs import atomic_output

REPORT_FILES = ("results.json", "steps.png", "psnr.png")
_STARTS = {"meta": "learned start", "random": "random start"}
_MOST_COLUMNS = 5


def write_report(folder: Path, results: dict[str, Any], example: Example) -> None:
    """Writes the scores, the first clip step by step, and PSNR by step."""
    scores, picture, plot = (folder / name for name in REPORT_FILES)
    with atomic_output(scores) as temporary:
        temporary.write_text(json.dumps(results, indent=1) + "\n")
    with atomic_output(picture) as temporary:
        _steps_picture(example, results["clips"][0]).savefig(temporary, dpi=100)
    with atomic_output(plot) as temporary:
        _psnr_plot(results).savefig(temporary, dpi=120)


def _steps_picture(example: Example, scores: dict[str, Any]) -> Figure:
    last = len(example.meta) - 1
    steps = [*range(min(last, _MOST_COLUMNS - 1)), last]
    height, width, _ = example.truth.shape
    panel = min(1.8 * height / width, 4)
    figure = Figure(figsize=(1.85 * (len(steps) + 1), 2 * panel + 0.7), layout="constrained")
    for row, (start, label) in zip(
        figure.subplots(2, len(steps) + 1), _STARTS.items(), strict=True
    ):
        pictures, psnr = getattr(example, start), scores[f"{start}_psnr"]
        panels = [(example.truth, "truth")]
        panels += [(pictures[step], f"step {step}: {psnr[step]:.1f} dB") for step in steps]
        for axes, (picture, title) in zip(row, panels, strict=True):
            axes.imshow(picture, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=10)
        row[0].set_ylabel(label)
    return figure


def _psnr_plot(results: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    for start, label in _STARTS.items():
        axes.plot(results[f"{start}_psnr"], marker=".", label=label)
    axes.set(xlabel="gradient steps", ylabel="mean PSNR (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
