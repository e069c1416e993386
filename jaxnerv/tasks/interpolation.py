"""Interpolation: frames that the video never had, along fitted motion or from blended codes."""

import math
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxnerv import metrics
from jaxnerv.codec.decoding import open_any, with_progress
from jaxnerv.errors import InputError
from jaxnerv.fit.rendering import blended_codes, frames_of
from jaxnerv.learn.motion import in_between
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.models.contract import ModelConfig, PyTree
from jaxnerv.tasks.fitting import Destination, Path, SegmentFitter, check_factor, codes_for
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import Resize, VideoSource
from jaxnerv.video.timing import Timing
from jaxnerv.video.video import Video

_MOST_FACTOR = 64
_MOTION_STEPS = 20


def interpolate(
    source: Source,
    output: Path | None = None,
    *,
    factor: int = 2,
    model: str | ModelConfig | None = None,
    params: int | None = None,
    epochs: int | None = None,
    seconds: float | None = None,
    segment_frames: int | None = None,
    seed: int = 0,
    resize: Resize | None = None,
    frames: slice | None = None,
    raw: RawFormat | None = None,
    force: bool = False,
) -> Video | None:
    """Puts `factor` − 1 frames between every two. Returns the video, or writes it.

    The given frames keep their pixels and their times, so the rate is `factor` times as high.

    With `model` or `params`, a network is fitted, ffnerv unless another is named, and draws blends
    of its codes. With neither, the motion between each two frames is fitted, in `epochs` steps at
    each scale. The other arguments are those of `encode`.
    """
    check_factor(factor, most=_MOST_FACTOR)
    destination = Destination(path=output, force=force)
    destination.check(source)
    video = open_any(source, frames=frames, size=resize, raw=raw)
    if len(video.timing()) < 2:
        raise InputError(
            f"{video.name} has one frame, so there is nothing to go between. Give two or more."
        )
    options = EncodeOptions.of(**locals() | {"model": model or "ffnerv"})
    if model is None and params is None:
        result = _along_motion(video, factor, options)
    else:
        result = _from_codes(video, factor, options)
    durations = np.repeat(video.timing().durations, factor)[: 1 - factor]
    timing = Timing.from_durations(durations, video.timing().time_base / factor)
    return destination.deliver(result, video, timing)


def _along_motion(video: VideoSource, factor: int, options: EncodeOptions) -> Iterator[np.ndarray]:
    deadline = time.monotonic() + (options.training.seconds or math.inf)
    most = steps = options.training.epochs or _MOTION_STEPS
    left = (len(video.timing()) - 1) * (factor - 1)
    frames = with_progress(video, "interpolate")
    yield (before := next(frames))
    _in_between(before, before, 0.5, 1).block_until_ready()  # compiling is no part of the pace
    for after in frames:
        for index in range(1, factor):
            began = time.monotonic()
            yield np.asarray(_in_between(before, after, index / factor, steps))
            now, left = time.monotonic(), left - 1
            affordable = steps * (deadline - now) / max(left * (now - began), 1e-9)
            steps = int(min(max(affordable, 1), most))
        yield (before := after)


@jax.jit
def _in_between(before: Array, after: Array, share: Array, steps: Array) -> Array:
    return metrics.to_uint8(in_between(before, after, share, steps=steps))


def _from_codes(video: VideoSource, factor: int, options: EncodeOptions) -> Iterator[np.ndarray]:
    fitter = SegmentFitter(
        video, options, smooth_in_time=True, shared_frames=1, outputs_per_frame=factor
    )

    def process(index: int, given: np.ndarray) -> Iterator[np.ndarray]:
        if index == 0:
            yield given[0]
        if len(given) > 1:
            (fitted,) = fitter.fit(index, given)
            codes = codes_for(fitter.config, fitted, len(given))
            yield from following_frames(fitter.config, fitted.params, codes, given, factor=factor)

    return fitter.each_segment(process)


def following_frames(
    config: ModelConfig, params: PyTree, codes: PyTree, given: np.ndarray, *, factor: int
) -> Iterator[np.ndarray]:
    """The new frames and the given ones, after the first.

    What the network misses of the two given frames is blended and added to the new ones, which
    would otherwise be softer than their neighbours, and flicker.
    """
    shares = np.arange(factor + 1) / factor
    for index in range(len(given) - 1):
        rows = blended_codes(codes, index + shares)
        pictures = np.array(list(frames_of(config, params, rows)), np.float32)
        before, after = given[index : index + 2] - pictures[[0, -1]]
        for share, picture in zip(shares[1:-1], pictures[1:-1], strict=True):
            corrected = picture + (1 - share) * before + share * after
            yield np.rint(corrected).clip(0, 255).astype(np.uint8)
        yield given[index + 1]
