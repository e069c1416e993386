"""Denoising: a network learns a video's content before its noise, and is stopped in between."""

import dataclasses
import logging
import math
from collections.abc import Iterator

import numpy as np

from jaxnerv.codec.decoding import open_any
from jaxnerv.codec.settings import Settings
from jaxnerv.learn.recipes import FROM_RANDOM
from jaxnerv.losses import Loss
from jaxnerv.models.contract import ModelConfig
from jaxnerv.tasks.filling import fill_hidden
from jaxnerv.tasks.session import Destination, Path, Session, codes_for, drawn
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.video import Video

_log = logging.getLogger(__name__)

# L1 tends to the median, which ignores specks, and is nearly as good as L2 on grain.
RECIPE = dataclasses.replace(FROM_RANDOM, loss=Loss(l1=1.0))
_HELD_OUT = 0.03
_LOOKS = 20
_PATIENCE = 3
_BLENDS = (1.0, 0.5, 0.25)


def denoise(
    source: Source,
    output: Path | None = None,
    *,
    model: str | ModelConfig = "nerv",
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
    """Removes noise that is independent from pixel to pixel. Returns the video, or writes it.

    A few pixels are held out of training. A network cannot predict their noise, so their error
    falls only while it learns the content. The other arguments are those of `encode`.
    """
    destination = Destination(path=output, force=force)
    destination.check(source)
    video = open_any(source, frames=frames, size=resize, raw=raw)
    settings = Settings(
        model=model,
        params=params,
        epochs=epochs,
        seconds=seconds,
        segment_frames=segment_frames,
        seed=seed,
    )
    session = Session(video, settings, recipe=RECIPE)

    def process(index: int, noisy: np.ndarray) -> np.ndarray:
        held_out = _hold_out(np.random.default_rng([seed, index]), noisy.shape[:3])
        looks = int(max(min(_LOOKS, session.epochs / 2), 1))
        # An encoder would see the held-out pixels, so they are taken out of the frames too.
        fits = session.fit(index, fill_hidden(noisy, ~held_out), visible=~held_out, parts=looks)
        config, rows = session.config, range(len(noisy))
        pictures = (
            np.stack(list(drawn(config, fit, codes_for(config, fit, len(noisy)), rows)))
            for fit in fits
        )
        return best_average(pictures, noisy, held_out)

    return destination.deliver(session.each_segment(process), video, video.timing())


def best_average(
    pictures: Iterator[np.ndarray], noisy: np.ndarray, held_out: np.ndarray
) -> np.ndarray:
    """Blends in each version of the frames as far as that helps the held-out pixels.

    It stops drawing from `pictures` once several in a row have not helped.
    """
    truth = noisy[held_out].astype(np.float32)
    average = next(pictures).astype(np.float16)
    misses = 0
    for look, picture in enumerate(pictures, 2):
        before, latest = average[held_out].astype(np.float32), picture[held_out]
        share = min(
            (0.0, *_BLENDS), key=lambda x: np.abs(before + x * (latest - before) - truth).sum()
        )
        misses = 0 if share else misses + 1
        if misses == _PATIENCE:
            _log.info("Stopped at look %d: the network had begun to learn the noise.", look)
            break
        for frame, newer in zip(average, picture, strict=True):
            frame[:] = (1 - share) * frame.astype(np.float32) + share * newer
    return np.rint(average).astype(np.uint8)


def _hold_out(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Some pixels, but never all."""
    held_out = np.zeros(math.prod(shape), bool)
    held_out[rng.choice(held_out.size, int(_HELD_OUT * held_out.size), replace=False)] = True
    return held_out.reshape(shape)
