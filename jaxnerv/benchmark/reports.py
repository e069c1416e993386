"""Writes a benchmark's rows as results, tables and plots."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxnerv.benchmark import published, tables
from jaxnerv.benchmark.scores import Row
from jaxnerv.outputs import atomic_output

VERSION = 1
_PLOT = re.compile(r"(sizes|rate(-\d+-[\w-]*)?)\.(png|pdf)")


def write(
    folder: Path, facts: dict[str, Any], rows: list[Row], *, may_be_uvg: bool
) -> dict[str, Any]:
    from jaxnerv.benchmark import plots  # matplotlib is slow to load

    means = means_of(rows)
    results = json.loads(json.dumps({"version": VERSION, **facts, "means": means, "rows": rows}))
    found = tables.tables_of(rows, means)
    texts = {
        "results.json": json.dumps(results, indent=1) + "\n",
        "results.csv": tables.as_csv(rows),
        "tables.md": "\n".join(map(tables.as_markdown, found)),
        "tables.tex": "\n".join(map(tables.as_latex, found)),
    }
    for name, text in texts.items():
        with atomic_output(folder / name) as temporary:
            temporary.write_text(text, "utf-8", errors="backslashreplace", newline="")
    videos = {x["video"]: [y for y in rows if y["video"] == x["video"]] for x in rows}
    curves_for = published.curves_for if may_be_uvg else lambda _: {}
    with atomic_output(folder / "plots", supersedes=_PLOT) as temporary:
        temporary.mkdir()
        title = f"The mean of {len(videos)} videos" if len(videos) > 1 else rows[0]["video"]
        plots.rate(temporary / "rate", title, means, curves_for(rows))
        plots.sizes(temporary / "sizes", title, [x for x in means if "psnr" in x])
        for index, (name, own) in enumerate(videos.items() if len(videos) > 1 else (), 1):
            stem = re.sub(r"[^A-Za-z0-9]+", "-", name)[:60]
            plots.rate(temporary / f"rate-{index}-{stem}", name, own, curves_for(own))
    return results


def means_of(rows: list[Row]) -> list[Row]:
    """Over the videos, each of which counts alike, for each model and size."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["model"], row["size"], row["curve"]), []).append(row)
    return [
        dict(zip(("model", "size", "curve"), labels, strict=True))
        | {
            name: float(np.mean([x[name] for x in own]))
            for name in tables.COLUMNS
            if all(x.get(name) is not None for x in own)
        }
        for labels, own in groups.items()
    ]
