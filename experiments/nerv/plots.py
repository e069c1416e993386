"""The pictures of experiments.nerv, drawn from its results."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxnerv.benchmark.plots import logarithmic_x

_DEPTH_CURVES = {
    "per_tensor": "per tensor",
    "per_channel": "per channel",
    "trained": "per tensor, trained for",
}


def plot_compression(results: dict[str, Any], path: Path) -> None:
    """The paper's figures 4, 5 and 6, side by side."""
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    pruning, depth, pipeline = figure.subplots(1, 3)

    sparsities = [row["sparsity"] for row in results["pruning"]]
    for key, label in (("pruned", "pruned"), ("fine_tuned", "then fine-tuned")):
        scores = [row[key]["psnr"] for row in results["pruning"]]
        pruning.plot(sparsities, scores, "o-", label=label)
    pruning.set(title="Pruning (figure 4)", xlabel="sparsity", ylabel="PSNR, dB")

    for key, label in _DEPTH_CURVES.items():
        points = [(at, x[key]["psnr"]) for at, x in enumerate(results["depth"]) if key in x]
        depth.plot(*zip(*points, strict=True), "o-", label=label)
    depth.set_xticks(range(len(results["depth"])), [row["bits"] for row in results["depth"]])
    depth.set(title="Quantisation (figure 5)", xlabel="bits", ylabel="PSNR, dB")
    for axes in (pruning, depth):
        axes.axhline(results["base"]["psnr"], color="grey", linestyle=":", label="uncompressed")

    steps = {
        "fitted": "float32",
        "pruned": "40% pruned*",
        "quantised": "8 bits*",
        "file": ".nerv file",
    }
    for key, label in steps.items():
        points = [(x[key]["bytes"] / 1e3, x[key]["psnr"]) for x in results["pipeline"]]
        pipeline.plot(*zip(*points, strict=True), "o-", label=label)
    logarithmic_x(pipeline)
    pipeline.margins(x=0.15)  # room for the legend
    pipeline.set(title="Pipeline (figure 6)", ylabel="PSNR, dB")
    pipeline.set_xlabel("kB (* without the positions of the zeros)")
    for axes in (pruning, depth, pipeline):
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def plot_ablations(results: dict[str, Any], path: Path) -> None:
    """Each variant's change of PSNR, here and in the paper."""
    rows, base = results["ablations"], results["base"]
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    here = [row["psnr"] - base["psnr"] for row in rows]
    paper = [row["paper"]["psnr"] - base["paper"]["psnr"] for row in rows]
    axes.barh(places - 0.2, here, 0.4, label="here")
    axes.barh(places + 0.2, paper, 0.4, label="paper (UVG)", color="darkgrey")
    axes.set_yticks(places, [f"{row['variant']} (table {row['table']})" for row in rows])
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel("PSNR against the standard NeRV, dB")
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=100)
