"""Upscaling: by a learned start, or by asking a model of coordinates for the pixels between."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import jax
import numpy as np
from jax import Array
from PIL import Image

from jaxnerv import metrics
from jaxnerv.fit.rendering import frames_of
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.models.contract import ModelConfig, View
from jaxnerv.tasks.choice import IfFitted, choose_start, restorer_for
from jaxnerv.tasks.destination import Destination, Path
from jaxnerv.tasks.fitting import SegmentFitter, check_factor, codes_for
from jaxnerv.tasks.inputs import Input
from jaxnerv.tasks.scoring import Reference, scorer_for
from jaxnerv.tasks.streaming import stream
from jaxnerv.video.pixels import check_frame_size
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import Resize
from jaxnerv.video.video import Video

_MODEL = IfFitted("cavinr")
_MOST_FACTOR = 8
_CORRECTIONS = 3


def upscale(
    source: Source,
    output: Path | None = None,
    *,
    factor: int = 2,
    start: Path | None = None,
    inner_steps: bool = False,
    model: str | ModelConfig = _MODEL,
    weights: Path | None = None,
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
    """Enlarges the frames, with the detail that their neighbours hold.

    A `model`, if one is named, is cavinr, siren or nerf. The arguments that are not listed here
    are those of `denoise`.

    Args:
        factor: How many times as wide and high the frames become, from 2 to 8.
        weights: Your own trained cavinr.

    Returns:
        The video, or None if it was written to `output`.

    Examples:
        >>> video = jaxnerv.read_video(jaxnerv.sample_clip(), size=48, frames=slice(6))
        >>> jaxnerv.upscale(video, factor=2).frames.shape
        (6, 72, 96, 3)
    """
    check_factor(factor, most=_MOST_FACTOR)
    destination = Destination(path=output, force=force, audio=audio)
    destination.check(reference, start, source, weights)
    given = Input(source, frames=frames, crop=crop, resize=resize, raw=raw, fps=input_fps)
    video = given.video
    destination.note_rate(video)
    view = View((factor * video.width, factor * video.height))
    check_frame_size(*view.size, name="The output")
    options = EncodeOptions.of(**locals())
    scorer = scorer_for(reference, given, before=lambda x, _: _lanczos(x, view.size), zoom=factor)
    if learned := choose_start("upscale", options, start, inner_steps=inner_steps):
        restorer = restorer_for(learned, video, inner_steps=inner_steps, zoom=factor)
        return stream(
            video,
            restorer,
            destination,
            label="upscale",
            zoom=factor,
            scorer=scorer,
            devices=devices,
        )
    fitter = SegmentFitter(
        video, options, zoom=factor, outputs_per_frame=factor**2, devices=devices
    )

    def process(index: int, small: np.ndarray) -> Iterator[np.ndarray]:
        (fitted,) = fitter.fit(index, small)
        codes = codes_for(fitter.config, fitted, len(small))
        pictures = frames_of(fitter.config, fitted.params, codes, view)
        return map(np.asarray, map(made_consistent, pictures, small))

    results = fitter.each_segment(process)
    return destination.deliver(results, video, video.timing(), zoom=factor, scorer=scorer)


def _lanczos(frame: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.asarray(Image.fromarray(frame).resize(size, Image.Resampling.LANCZOS))


@jax.jit
def made_consistent(large: Array, small: Array) -> Array:
    """Back-projection: adds to a uint8 frame what it lacks for shrinking to `small`.

    It gives back the detail that the input had and the representation lost.
    """
    large, small = metrics.to_float(large), metrics.to_float(small)
    for _ in range(_CORRECTIONS):
        lacking = small - jax.image.resize(large, small.shape, "cubic")
        large += jax.image.resize(lacking, large.shape, "cubic")
    return metrics.to_uint8(large)
