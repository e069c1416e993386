"""Interpolation: frames that the video never had, from blends of their neighbours' codes."""

import numbers
from collections.abc import Iterator

import numpy as np

from jaxnerv.codec.decoding import open_any
from jaxnerv.codec.network import blended_codes, frames_of
from jaxnerv.codec.settings import Settings
from jaxnerv.errors import InputError
from jaxnerv.models.contract import ModelConfig, PyTree
from jaxnerv.tasks.session import Destination, Path, Session, codes_for
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.timing import Timing
from jaxnerv.video.video import Video

_MOST_FACTOR = 64


def interpolate(
    source: Source,
    output: Path | None = None,
    *,
    factor: int = 2,
    model: str | ModelConfig = "ffnerv",
    params: int | None = None,
    epochs: int | None = None,
    seconds: float | None = None,
    segment_frames: int | None = None,
    seed: int = 0,
    resize: tuple[int, int] | None = None,
    frames: slice | None = None,
    raw: RawFormat | None = None,
    force: bool = False,
) -> Video | None:
    """Puts `factor` − 1 frames between every two. Returns the video, or writes it.

    The given frames keep their pixels and their times, so the rate is `factor` times as high. The
    other arguments are those of `encode`.
    """
    if not (isinstance(factor, numbers.Integral) and 2 <= factor <= _MOST_FACTOR):
        raise InputError(f"--factor must be a whole number from 2 to {_MOST_FACTOR}, not {factor}.")
    destination = Destination(path=output, force=force)
    destination.check(source)
    video = open_any(source, frames=frames, size=resize, raw=raw)
    if len(video.timing()) < 2:
        raise InputError(
            f"{video.name} has one frame, so there is nothing to go between. Give two or more."
        )
    settings = Settings(
        model=model,
        params=params,
        epochs=epochs,
        seconds=seconds,
        segment_frames=segment_frames,
        seed=seed,
    )
    session = Session(
        video, settings, smooth_in_time=True, shared_frames=1, outputs_per_frame=factor
    )

    def process(index: int, given: np.ndarray) -> Iterator[np.ndarray]:
        if index == 0:
            yield given[0]
        if len(given) > 1:
            (fitted,) = session.fit(index, given)
            codes = codes_for(session.config, fitted, len(given))
            yield from following_frames(session.config, fitted.params, codes, given, factor=factor)

    durations = np.repeat(video.timing().durations, factor)[: 1 - factor]
    timing = Timing.from_durations(durations, video.timing().time_base / factor)
    return destination.deliver(session.each_segment(process), video, timing)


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
