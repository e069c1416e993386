"""Scores one video against another, a frame at a time."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from jax import Array

from jaxnerv import metrics
from jaxnerv.codec.decoding import open_any, with_progress
from jaxnerv.errors import InputError
from jaxnerv.format.container import is_nerv
from jaxnerv.layers.cpu.compiling import BRIEF_OPTIMISING, quick_jit
from jaxnerv.video import raw_names
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import Resize

_log = logging.getLogger(__name__)

_NAMES = ("psnr", "ssim", "ms_ssim")
IDENTICAL = 99.99
_LUMA_WEIGHTS = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """Means over frames, of scores of 8-bit RGB."""

    frames: int
    psnr: float
    ssim: float
    ms_ssim: float
    vmaf: float | None
    """None unless it was asked for."""
    psnr_y: float | None = None
    """Of those frames' luma, in the limited range."""
    psnr_yuv: float | None = None
    """Six parts of that, and one of each chroma plane's, at the full size."""


def compare(
    reference: Source,
    distorted: Source,
    *,
    vmaf: bool = False,
    frames: slice | None = None,
    crop: tuple[int, int] | None = None,
    resize: Resize | None = None,
    raw: RawFormat | None = None,
    weights: str | os.PathLike[str] | None = None,
) -> Comparison:
    """Scores two videos of one size and length. Either may be a .nerv.

    Args:
        reference: The original.
        distorted: The copy. The order matters only to VMAF.
        vmaf: Whether to compute VMAF too.
        frames: The frames of the original that the copy holds, as they were given to `encode`.
        crop: The (width, height) that was kept of the original's middle.
        resize: The (width, height), or the longer side, that it was then resized to.
        raw: What the original does not say about itself. A copy in a .yuv takes from this what its
            name does not say, or else the original's size.
        weights: For a .nerv, what `encode` was given as `weights`, unless that comes with jaxnerv.

    Examples:
        >>> black = np.zeros((2, 36, 48, 3), np.uint8)
        >>> round(jaxnerv.compare(black, black + 8).psnr)
        30
    """
    raws = _shared(raw, reference, distorted)
    if weights is not None and not (is_nerv(reference) or is_nerv(distorted)):
        raise InputError("--weights is for a .nerv, and neither video is one. Leave it out.")
    first = open_any(reference, frames=frames, crop=crop, size=resize, raw=raws[0], weights=weights)
    layout = _sized(raws[1], distorted, (first.width, first.height))
    second = open_any(distorted, raw=layout, weights=weights)
    to_yuv = _to_yuv((raw and raw.matrix) or "bt601")
    if (first.width, first.height) != (second.width, second.height):
        size = f"{second.width}x{second.height}"
        raise InputError(
            f"{first.name} is {first.width}x{first.height} but {second.name} is {size}. "
            f"If it was resized, add --resize {size}. If it was cropped, add that --crop."
        )
    count, other_count = len(first.timing()), len(second.timing())
    if count != other_count:
        raise InputError(
            f"{first.name} has {count} frames but {second.name} has {other_count}. "
            "Choose the matching frames of the first with --frames START:STOP."
        )
    vmaf_score = None
    if vmaf:
        from jaxnerv.codec.vmaf import mean_vmaf  # loads PyAV

        vmaf_score = mean_vmaf(first, second)
    with contextlib.closing(with_progress(first, "compare")) as counted:
        pairs = zip(counted, second, strict=True)
        rows = np.array([score_frame(*x, _NAMES) + _plane_psnrs(*x, to_yuv) for x in pairs])
    differing = rows[rows[:, 0] < IDENTICAL, 0]
    if 0 < len(differing) < count:
        _log.warning(
            f"{count - len(differing)} frames are identical, and raise the mean by counting as "
            f"100 dB. The other {len(differing)} have a PSNR of {differing.mean():.2f} dB."
        )
    *means, y, u, v = rows.mean(0).tolist()
    scores = dict(zip(_NAMES, means, strict=True), psnr_y=y, psnr_yuv=(6 * y + u + v) / 8)
    return Comparison(frames=count, vmaf=vmaf_score, **scores)


def _to_yuv(matrix: str) -> np.ndarray:
    red, blue = _LUMA_WEIGHTS[matrix]
    luma = np.array([red, 1 - red - blue, blue])
    chroma = (np.eye(3)[[2, 0]] - luma) / [[2 - 2 * blue], [2 - 2 * red]]
    return (np.vstack([219 * luma, 224 * chroma]).T / 255**2).astype(np.float32)


def _plane_psnrs(first: np.ndarray, second: np.ndarray, to_yuv: np.ndarray) -> list[float]:
    errors = (first.astype(np.float32) - second).reshape(-1, 3) @ to_yuv
    return (-10 * np.log10(np.mean(errors**2, 0, np.float64).clip(1e-10))).tolist()


def _shared(raw: RawFormat | None, *sources: Source) -> tuple[RawFormat | None, RawFormat | None]:
    names = [_name_of(x) for x in sources]
    if raw is None or not names[1].endswith(".yuv"):
        return raw, None
    named = raw_names.parse(names[1])
    if named.size:
        return raw, RawFormat(matrix=named.matrix or raw.matrix)
    is_headerless = names[0].endswith((".yuv", ".raw", ".bin", ".rgb"))
    own = raw if is_headerless else dataclasses.replace(raw, size=None, pixel_format=None)
    copy = RawFormat(size=raw.size, pixel_format=raw.pixel_format, matrix=raw.matrix)
    return None if own == RawFormat() else own, copy


def _sized(raw: RawFormat | None, copy: Source, size: tuple[int, int]) -> RawFormat | None:
    """A raw copy that nothing gives a size can only be compared at the original's."""
    name = _name_of(copy)
    if not name.endswith(".yuv") or (raw and raw.size) or raw_names.parse(name).size:
        return raw
    _log.warning("%s: assuming the original's size, %dx%d; --raw-size changes that.", copy, *size)
    return dataclasses.replace(raw or RawFormat(), size=size)


def _name_of(source: Source) -> str:
    return Path(source).name.lower() if isinstance(source, str | os.PathLike) else ""


def mean_scores(
    first: Iterable[np.ndarray], second: Iterable[np.ndarray], names: Sequence[str]
) -> dict[str, float]:
    """The means of these functions of `jaxnerv.metrics`, over pairs of frames."""
    return {name: float(x.mean()) for name, x in frame_scores(first, second, names).items()}


def frame_scores(
    first: Iterable[np.ndarray], second: Iterable[np.ndarray], names: Sequence[str]
) -> dict[str, np.ndarray]:
    """The same for each pair."""
    rows = [score_frame(a, b, names) for a, b in zip(first, second, strict=True)]
    return dict(zip(names, np.transpose(rows), strict=True))


def score_frame(first: np.ndarray, second: np.ndarray, names: Sequence[str]) -> list[float]:
    return [float(score) for score in _scores(first, second, tuple(names))]


@partial(quick_jit, cpu_options=BRIEF_OPTIMISING, static_argnums=2)
def _scores(first: Array, second: Array, names: tuple[str, ...]) -> list[Array]:
    return [getattr(metrics, name)(first, second) for name in names]
