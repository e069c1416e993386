"""Scores one video against another, a frame at a time."""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxnerv import metrics
from jaxnerv.codec.decoding import open_any, with_progress
from jaxnerv.errors import InputError
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import Resize


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """Means over frames, of scores of 8-bit RGB."""

    frames: int
    psnr: float
    ssim: float
    ms_ssim: float
    vmaf: float | None
    """None unless it was asked for."""


def compare(
    reference: Source,
    distorted: Source,
    *,
    vmaf: bool = False,
    frames: slice | None = None,
    resize: Resize | None = None,
    raw: RawFormat | None = None,
) -> Comparison:
    """Scores two videos of one size and length. Either may be a .nerv.

    Args:
        reference: The original.
        distorted: The copy. The order matters only to VMAF.
        vmaf: Whether to compute VMAF too.
        frames, resize, raw: How to read the reference, as they were given to `encode`.
    """
    first = open_any(reference, frames=frames, size=resize, raw=raw)
    second = open_any(distorted)
    if (first.width, first.height) != (second.width, second.height):
        size = f"{second.width}x{second.height}"
        raise InputError(
            f"{first.name} is {first.width}x{first.height} but {second.name} is {size}. "
            f"If it was resized, add --resize {size}."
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
        scores = mean_scores(counted, second, ("psnr", "ssim", "ms_ssim"))
    return Comparison(frames=count, vmaf=vmaf_score, **scores)


def mean_scores(
    first: Iterable[np.ndarray], second: Iterable[np.ndarray], names: Sequence[str]
) -> dict[str, float]:
    """The means of these functions of `jaxnerv.metrics`, over pairs of frames."""
    rows = [score_frame(a, b, names) for a, b in zip(first, second, strict=True)]
    return dict(zip(names, np.mean(rows, 0).tolist(), strict=True))


def score_frame(first: np.ndarray, second: np.ndarray, names: Sequence[str]) -> list[float]:
    return [float(score) for score in _scores(first, second, tuple(names))]


@partial(jax.jit, static_argnums=2)
def _scores(first: Array, second: Array, names: tuple[str, ...]) -> list[Array]:
    return [getattr(metrics, name)(first, second) for name in names]
