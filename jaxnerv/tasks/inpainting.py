"""Inpainting: by a learned start, or by a network that is fitted to the visible pixels."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from fractions import Fraction

import jax
import numpy as np

from jaxnerv.fit.rendering import blended_codes, frames_of
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.models.contract import ModelConfig
from jaxnerv.restoration.smooth_fill import fill_hidden
from jaxnerv.tasks.choice import IfFitted, choose_start, restorer_for
from jaxnerv.tasks.destination import Destination, Path
from jaxnerv.tasks.fitting import SegmentFitter, codes_for
from jaxnerv.tasks.inputs import Input
from jaxnerv.tasks.masks import Mask
from jaxnerv.tasks.scoring import Reference, scorer_for
from jaxnerv.tasks.streaming import stream
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import Resize
from jaxnerv.video.video import Video

_log = logging.getLogger(__name__)

_MODEL = IfFitted("hnerv")


def inpaint(
    source: Source,
    output: Path | None = None,
    *,
    mask: Source,
    invert_mask: bool = False,
    start: Path | None = None,
    inner_steps: bool = False,
    model: str | ModelConfig = _MODEL,
    params: int | None = None,
    epochs: int | None = None,
    seconds: float | None = None,
    segment_frames: int | None = None,
    seed: int = 0,
    crop: tuple[int, int] | None = None,
    resize: Resize | None = None,
    frames: slice | None = None,
    raw: RawFormat | None = None,
    input_fps: float | Fraction | None = None,
    reference: Source | Reference | None = None,
    audio: bool = True,
    devices: Sequence[jax.Device] | None = None,
    force: bool = False,
) -> Video | None:
    """Fills the pixels that a mask marks from the frames around them, and changes no others.

    The arguments that are not listed here are those of `denoise`.

    Args:
        mask: An image, a video, a folder of images, or an array of (height, width) or
            (time, height, width). It is bright, or true, where a pixel is to be filled.
        invert_mask: Whether to fill the other pixels instead.

    Returns:
        The video, or None if it was written to `output`.

    Examples:
        >>> frames = jaxnerv.read_video(jaxnerv.sample_clip(), size=48, frames=slice(6)).frames
        >>> hole = np.eye(36, 48, dtype=bool)
        >>> filled = jaxnerv.inpaint(frames, mask=hole).frames
        >>> np.array_equal(filled[:, ~hole], frames[:, ~hole])
        True
    """
    destination = Destination(path=output, force=force, audio=audio)
    destination.check(reference, start, source, mask)
    given = Input(source, frames=frames, crop=crop, resize=resize, raw=raw, fps=input_fps)
    video = given.video
    destination.note_rate(video)
    holes = Mask(mask, video, given.whole, frames, invert=invert_mask)
    options = EncodeOptions.of(**locals())
    scorer = scorer_for(reference, given, before=_smoothly_filled, holes=holes)
    if learned := choose_start("inpaint", options, start, inner_steps=inner_steps):
        restorer = restorer_for(learned, video, holes, inner_steps=inner_steps)
        return stream(
            video,
            restorer,
            destination,
            label="inpaint",
            holes=holes,
            scorer=scorer,
            devices=devices,
        )
    fitter = SegmentFitter(video, options, smooth_in_time=True, devices=devices)
    unread = iter(holes)

    def process(index: int, damaged: np.ndarray) -> Iterator[np.ndarray]:
        hidden = np.stack(list(itertools.islice(unread, len(damaged))))
        blanked = fill_hidden(damaged, ~hidden)
        if hidden.all():
            _log.warning("The mask hides all of %d frames in a row: they are grey.", len(hidden))
        if hidden.all() or not hidden.any():
            yield from blanked
            return
        (fitted,) = fitter.fit(index, blanked, visible=~hidden)
        codes = codes_for(fitter.config, fitted, len(damaged))
        # A frame of which nothing is visible has no embedding, so it takes its neighbours'.
        known = np.flatnonzero(~hidden.all((1, 2)))
        places = np.interp(np.arange(len(damaged)), known, np.arange(len(known)))
        codes = blended_codes(jax.tree.map(lambda x: x[known], codes), places)
        pictures = frames_of(fitter.config, fitted.params, codes)
        for frame, picture, hole in zip(damaged, pictures, hidden, strict=True):
            yield np.where(hole[..., None], picture, frame)

    return destination.deliver(fitter.each_segment(process), video, video.timing(), scorer=scorer)


def _smoothly_filled(frame: np.ndarray, hole: np.ndarray) -> np.ndarray:
    return fill_hidden(frame[None], ~hole[None])[0]
