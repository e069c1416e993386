"""Others' rate curves on UVG, for the runs whose conditions are theirs."""

import json
from pathlib import Path

from jaxnerv.benchmark.scores import Row

Curves = dict[str, list[list[float]]]
"""By name, pairs of bits per pixel and PSNR."""

_FILE = Path(__file__).parents[1] / "assets" / "published" / "uvg.json"
_MEAN = "mean"


def curves_for(rows: list[Row]) -> Curves:
    """For the rows of one whole UVG clip at its own size, or of all seven. Otherwise none."""
    curves, names = json.loads(_FILE.read_bytes()), set()
    clips = curves.keys() - {_MEAN}
    for row in rows:
        name = row["video"].replace("ReadySteadyGo", "ReadySetGo")
        whole = 300 if name == "ShakeNDry" else 600, 1920, 1080
        if name not in clips or (row["frames"], row["width"], row["height"]) != whole:
            return {}
        names.add(name)
    return curves[_MEAN] if names == clips else curves[names.pop()] if len(names) == 1 else {}
