"""How near real files come to the quality or the size that was asked."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxnerv

_AIMS: list[dict[str, Any]] = [
    *({"quality": x} for x in (25, 35, 45)),
    *({"bpp": x} for x in (0.02, 0.1, 0.5)),
]


def asked_and_reached(clips: Sequence[Path], count: int) -> list[dict[str, Any]]:
    """The last row of each clip has no flags, and encodes the whole file."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for clip in clips:
            for aim in [*_AIMS, {}]:
                frames = slice(count) if aim else None
                report = jaxnerv.encode(
                    clip, Path(folder, "a.nerv"), frames=frames, force=True, **aim
                )
                reached = {x: getattr(report, x) for x in ("psnr", "bpp", "bytes", "quality_lost")}
                source = {} if aim else {"source_bytes": jaxnerv.info(clip).bytes}
                rows.append({"clip": clip.name, "asked": aim, **reached, **source})
    return rows
