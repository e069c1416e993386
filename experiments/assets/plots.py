"""Draws the plots of docs/results.md from the published results files.

From the project's root: python -m experiments.assets.plots
"""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

ROOT = Path(__file__).resolve().parents[2]
OURS, RIVALS = "#00796b", ("#e07b00", "#6a51a3")


def _results(experiment: str, name: str) -> Any:
    return json.loads((ROOT / "experiments" / experiment / "results" / f"{name}.json").read_text())


def _title(clip: str) -> str:
    return Path(clip).stem.partition("_")[2].removesuffix("_1080p").replace("_", " ")


def rates() -> Figure:
    figure = Figure((7.5, 6.5), layout="constrained")
    *panels, key = figure.subplots(3, 3, sharey=True).flat
    clips = _results("rate_distortion", "predictive_footage")["clips"]
    for axes, clip in zip(panels, clips, strict=True):
        for (name, points), colour in zip(clip["curves"].items(), (OURS, *RIVALS), strict=True):
            places = ([x[key] for x in points] for key in ("bpp", "psnr"))
            axes.semilogx(*places, ".-", color=colour, label=name.replace("predictive", "jaxnerv"))
        axes.set_title(f"{_title(clip['name'])}, {clip['width']}×{clip['height']}", fontsize=10)
        axes.xaxis.set_major_locator(FixedLocator([0.01, 0.03, 0.1, 0.3, 1]))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.grid(alpha=0.3)
    key.set_axis_off()
    key.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supxlabel("bits per pixel")
    figure.supylabel("PSNR (dB)")
    return figure


def three_steps() -> Figure:
    figure = Figure((7.5, 3), layout="constrained")
    axes, rows = figure.subplots(), _results("general", "footage")["rows"][:-1]
    names = [_title(x["name"]) for x in rows]
    axes.plot([x["thumbnail"] for x in rows], names, "s", color=RIVALS[0], label="thumbnail")
    for step in range(3):
        scores, shade = [x["psnr"][step] for x in rows], (0.25, 0.55, 1)[step]
        axes.plot(scores, names, "o", color=OURS, alpha=shade, label=f"step {step + 1}")
    axes.set_xlabel("PSNR (dB)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def gains() -> Figure:
    """Each clip's lead over the best of its rivals."""
    leads: dict[str, list[float]] = {}
    for task in ("denoise", "inpaint", "interpolate", "upscale"):
        for row in _results("tasks", f"{task}_footage")["rows"]:
            scores = {name: x for name, x in row.items() if isinstance(x, float)}
            if rivals := [x for name, x in scores.items() if name not in ("input", "ours")]:
                leads.setdefault(f"{task}: {row['case']}", []).append(row["ours"] - max(rivals))
    figure = Figure((7.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, own in reversed(leads.items()):
        axes.plot(own, [name] * len(own), "o", color=OURS, alpha=0.5)
    axes.axvline(0, color=RIVALS[0])
    axes.set_xlabel("lead over the best classical method (dB), with a dot for each video")
    axes.grid(alpha=0.3)
    return figure


if __name__ == "__main__":
    for plot in (rates, three_steps, gains):
        plot().savefig(ROOT / "docs" / "figures" / f"{plot.__name__}.png", dpi=120)
