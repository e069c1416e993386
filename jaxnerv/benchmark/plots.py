"""Quality against rate, and against size."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxnerv.benchmark.published import Curves
from jaxnerv.benchmark.scores import Row
from jaxnerv.benchmark.tables import one_line

_SCORES = {"psnr": "PSNR, dB", "ms_ssim": "MS-SSIM"}
_MARKERS = "osD^vP<>X*"


def rate(path: Path, title: str, rows: list[Row], published: Curves) -> None:
    figure = _figure(title, rows, "bpp", "bits per pixel", prefix="file_")
    for (name, points), marker in zip(published.items(), _MARKERS, strict=False):
        style: Any = {"color": "black", "marker": marker, "fillstyle": "none", "linestyle": ":"}
        figure.axes[0].plot(*zip(*points, strict=True), gid=f"{name} (published)", **style)
    _save(figure, path)


def sizes(path: Path, title: str, rows: list[Row]) -> None:
    if rows:
        millions = [x | {"millions": x["values"] / 1e6} for x in rows]
        _save(_figure(title, millions, "millions", "millions of stored values", prefix=""), path)


def logarithmic_x(axes: Axes) -> None:
    """A logarithmic axis labelled 1, 2, 5, 10. The default labels collide within one decade."""
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _figure(title: str, rows: list[Row], across: str, label: str, *, prefix: str) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle(one_line(title), parse_math=False)
    for axes, (score, name) in zip(figure.subplots(1, 2), _SCORES.items(), strict=True):
        logarithmic_x(axes)
        for curve, points, style in _curves(rows):
            pairs = sorted((x[across], x[prefix + score]) for x in points)
            axes.plot(*zip(*pairs, strict=True), gid=curve, **style)
        least, most = (f(x[across] for x in rows) for f in (min, max))
        if most < 4 * least and not prefix:  # or the axis might have no label
            axes.set_xlim(least / 2, most * 2)
        axes.set(xlabel=label, ylabel=name)
        axes.grid(alpha=0.3, which="both")
    return figure


def _curves(rows: list[Row]) -> Iterator[tuple[str, list[Row], dict[str, Any]]]:
    for at, curve in enumerate(dict.fromkeys(x["curve"] for x in rows)):
        points = [x for x in rows if x["curve"] == curve]
        style = {"color": colormaps["tab10"](at % 10), "marker": _MARKERS[at % len(_MARKERS)]}
        is_anchor = points[0]["size"].startswith("crf")
        yield curve, points, style | ({"linestyle": "--", "marker": "."} if is_anchor else {})


def _save(figure: Figure, path: Path) -> None:
    lines = figure.axes[0].get_lines()
    legend = figure.legend(lines, ["name"] * len(lines), loc="outside right center", frameon=False)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=one_line(line.get_gid() or "")[:48], parse_math=False)  # as it was written
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for suffix in (".png", ".pdf"):
            figure.savefig(path.with_name(path.name + suffix), dpi=100)
