"""What each part of the method gains, found by leaving it out."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from experiments.common.footage import off_grid
from jaxnerv.methods.predictive import (
    frame_encoder,
    importance,
    lookahead,
    mesh_search,
    motion_search,
    rounding,
)
from jaxnerv.methods.predictive.segment_encoder import SegmentEncoder
from jaxnerv.methods.predictive.shared import load_shared
from jaxnerv.video import read_video

_WORTH = 2.2e-5  # about 32 dB
_NEVER = 1e9
_ORDER_OF, _CELL_WORTH = lookahead.order_of, importance.Importance.worth


def _even_worth(self: importance.Importance, frame: int) -> np.ndarray:
    cells = _CELL_WORTH(self, frame)
    return np.full_like(cells, np.exp(np.log(cells).mean()))


_CHANGES: dict[str, list[tuple[Any, str, Any]]] = {
    "anchors every 8 frames": [(lookahead, "_MARGIN", _NEVER), (lookahead, "_LONGEST_SPAN", 8)],
    "the key frame first": [(lookahead, "order_of", lambda chain, _: _ORDER_OF(chain, 0))],
    "one worth for a whole frame": [(importance.Importance, "worth", _even_worth)],
    "no pull towards copies": [(importance, "_LEAST_COPIES", _NEVER)],
    "no meshes": [(mesh_search, "_CAUTION", _NEVER)],
    "no edits": [(motion_search, "_LEAST_HOPE", _NEVER)],
    "no clean-up": [(frame_encoder, "_best_strengths", lambda *_: np.zeros(3, np.int32))],
    "no damping": [(rounding, "_DAMPING_BITS", _NEVER)],
}


def without_each(clips: Sequence[Path], count: int) -> list[dict[str, Any]]:
    """Percent more bytes than the whole method takes for the same PSNR, at one quality."""
    videos = [off_grid(read_video(x, frames=slice(1, count + 1))).frames for x in clips]
    curves = [np.array([_point(x, _WORTH * scale) for scale in (0.6, 1, 1.7)]) for x in videos]
    lines = [np.polynomial.Polynomial.fit(x[:, 0], x[:, 1], 2) for x in curves]
    rows = []
    for name, changes in _CHANGES.items():
        with contextlib.ExitStack() as stack:
            for change in changes:
                stack.enter_context(mock.patch.object(*change))
            if changes[0][0] is rounding:  # its constants are compiled in
                jax.clear_caches()
                stack.callback(jax.clear_caches)
            points = [_point(x, _WORTH) for x in videos]
        more = [100 * np.expm1(y - line(x)) for (x, y), line in zip(points, lines, strict=True)]
        by_clip = {clip.name: float(x) for clip, x in zip(clips, more, strict=True)}
        rows.append({"change": name, "percent": float(np.mean(more)), "by_clip": by_clip})
    return rows


def _point(frames: np.ndarray, worth: float) -> tuple[float, float]:
    """The PSNR, and the logarithm of the bytes."""
    seen = lookahead.Lookahead(frames, worth, lambda: None)
    outcome = SegmentEncoder(load_shared(), seen, lambda: None).encode(worth)
    return outcome.psnrs.mean(), np.log(outcome.size)
