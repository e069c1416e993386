"""FFmpeg's filters and classical resampling, each tuned with the clean frames."""

import itertools
from collections.abc import Iterable
from fractions import Fraction
from functools import partial
from typing import Any

import av
import av.filter
import numpy as np
from PIL import Image

from jaxnerv.video.colour import ColourConverter
from jaxnerv.video.notices import Notices

# With each, the pixel format that suits it, and about its best strength for a noise level of 1.
DENOISERS = [
    ("dctdnoiz", "sigma={}:n=3", "gbrp", 0.9),
    ("dctdnoiz", "sigma={}:n=4", "gbrp", 0.9),
    ("fftdnoiz", "sigma={}:block=32:overlap=0.75:prev=1:next=1", "yuv444p", 1.2),
    ("fftdnoiz", "sigma={}:block=32:overlap=0.75", "yuv444p", 1.2),
    ("nlmeans", "s={}:p=7:r=15", "yuv444p", 0.5),
    ("nlmeans", "s={}:p=3:r=15", "yuv444p", 0.5),
]
_STRONGEST = {"dctdnoiz": 999, "fftdnoiz": 100, "nlmeans": 30}
_RATIO = 1.12
INTERPOLATORS = [
    "mi_mode=blend",
    "mi_mode=mci",
    "mi_mode=mci:mc_mode=aobmc:me_mode=bidir:vsbmc=1",
    "mi_mode=mci:mc_mode=aobmc:me_mode=bidir:mb_size=8",
]


def filtered(frames: Iterable[np.ndarray], name: str, options: str, layout: str) -> np.ndarray:
    """RGB frames at 25 a second, through a filter that works in that pixel format."""
    converter, graph, found = ColourConverter(), av.filter.Graph(), []
    for index, pixels in enumerate(itertools.chain(frames, [None])):
        frame = None if pixels is None else converter.from_rgb(pixels, layout)
        if frame is not None:
            frame.pts, frame.time_base = index, Fraction(1, 25)
        if index == 0 and frame is not None:
            size: dict[str, Any] = {"width": frame.width, "height": frame.height}
            source = graph.add_buffer(format=frame.format, time_base=frame.time_base, **size)
            graph.link_nodes(source, graph.add(name, options), graph.add("buffersink")).configure()
        graph.push(frame)
        while True:
            try:
                found.append(converter.to_rgb(graph.vpull(), Notices(name)))
            except (av.BlockingIOError, av.EOFError):
                break
    return np.stack(found)


def best_denoising(noisy: np.ndarray, clean: np.ndarray, level: float) -> tuple[str, np.ndarray]:
    """The filter and options that do best on the middle frame, and what they make of all frames.

    A frame of over 320×240 is judged by a tile from each of its quarters.
    """
    count, height, width, _ = noisy.shape
    area = np.ix_(_two_spans(height, 120), _two_spans(width, 160))
    trials: dict[tuple[str, str, str], float] = {}

    def error(name: str, options: str, layout: str, strength: float) -> float:
        key = name, options.format(f"{min(max(strength, 1), _STRONGEST[name]):.2f}"), layout
        if key not in trials:
            reach = int("prev" in options)
            frames = [x[area] for x in noisy[count // 2 - reach : count // 2 + reach + 1]]
            made = filtered(frames, *key)[reach].astype(np.float32)
            trials[key] = float(np.mean((made - clean[count // 2][area]) ** 2))
        return trials[key]

    for name, options, layout, factor in DENOISERS:
        strength, tried = factor * level, partial(error, name, options, layout)
        for ratio in (_RATIO, 1 / _RATIO):
            while tried(strength * ratio) < tried(strength):
                strength *= ratio
    best = min(trials, key=trials.__getitem__)
    return "=".join(best[:2]), filtered(noisy, *best)


def _two_spans(side: int, length: int) -> np.ndarray:
    if side <= 2 * length:
        return np.arange(side)
    return (side * np.array([[1], [3]]) // 4 - length // 2 + np.arange(length)).ravel()


def minterpolated(given: np.ndarray, options: str) -> np.ndarray:
    """The frames halfway between. The filter drops the last two, so it is given two more."""
    frames = [*given, given[-1], given[-1]]
    made = filtered(frames, "minterpolate", f"fps=50:scd=none:{options}", "yuv444p")
    return made[1 : 2 * len(given) - 1 : 2]


def resized(frames: np.ndarray, size: tuple[int, int], method: str) -> np.ndarray:
    """In floating point, by a filter of Pillow's."""

    def plane(x: np.ndarray) -> np.ndarray:
        picture = Image.fromarray(x.astype(np.float32))
        return np.asarray(picture.resize(size, Image.Resampling[method.upper()]))

    return np.stack([np.dstack([plane(x[..., c]) for c in range(3)]) for x in frames])


def back_projected(small: np.ndarray, size: tuple[int, int], method: str) -> Iterable[np.ndarray]:
    """Bicubic, after each of five rounds that make it shrink by `method` to the small frames."""
    large = resized(small, size, "bicubic")
    for _ in range(5):
        large = large + resized(
            small - resized(large, small.shape[2:0:-1], method), size, "bicubic"
        )
        yield large
