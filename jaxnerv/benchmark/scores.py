"""What is measured of a network's frames, and of any file."""

import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxnerv.codec.comparison import frame_scores, score_frame

Row = dict[str, Any]
_METRICS = ("psnr", "ms_ssim")


def frame_means(drawn: Iterable[np.ndarray], truth: np.ndarray, seen: np.ndarray) -> Row:
    return _means(drawn, truth, {"": seen, "unseen_": ~seen})


def _means(drawn: Iterable[np.ndarray], truth: np.ndarray, groups: dict[str, np.ndarray]) -> Row:
    scores, groups = (
        frame_scores(drawn, truth, _METRICS),
        {k: x for k, x in groups.items() if x.any()},
    )
    return {k + name: float(x[at].mean()) for k, at in groups.items() for name, x in scores.items()}


def masked_means(drawn: Iterable[np.ndarray], truth: np.ndarray, holes: np.ndarray) -> Row:
    rows = [
        [score_frame(x, y, ("psnr",))[0], _psnr(x[hole], y[hole])]
        for x, y, hole in zip(drawn, truth, holes, strict=True)
    ]
    return dict(zip(("masked_psnr", "hole_psnr"), np.mean(rows, 0).tolist(), strict=True))


def _psnr(first: np.ndarray, second: np.ndarray) -> float:
    return -10 * math.log10(max(np.mean(((first - second.astype(float)) / 255) ** 2), 1e-10))


def file_scores(
    path: Path,
    decode: Callable[[], Iterable[np.ndarray]],
    truth: np.ndarray,
    seen: np.ndarray | None = None,
) -> Row:
    """The file is decoded twice, so that the timed pass compiles nothing."""
    every = np.ones(len(truth), bool)
    unseen = ~(every if seen is None else seen)
    scores = _means(decode(), truth, {"file_": every, "unseen_file_": unseen})
    began = time.perf_counter()
    times = [time.perf_counter() for _ in decode()]
    size = path.stat().st_size
    return {
        "bytes": size,
        "bpp": 8 * size / math.prod(truth.shape[:3]),
        **scores,
        "decode_fps": len(times) / (times[-1] - began),
        "drawing_fps": (len(times) - 1) / (times[-1] - times[0]) if len(times) > 1 else None,
    }
