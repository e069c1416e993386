"""Interpolation: frames that the video never had, by a learned start or by fitting."""

import dataclasses
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnerv import metrics
from jaxnerv.errors import InputError
from jaxnerv.fit.rendering import blended_codes, frames_of
from jaxnerv.learn.motion import in_between
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.models.contract import ModelConfig, PyTree
from jaxnerv.run.progress import progress_bar
from jaxnerv.tasks import repeats, retiming
from jaxnerv.tasks.choice import IfFitted, choose_start, restorer_for
from jaxnerv.tasks.chunks import Window
from jaxnerv.tasks.destination import Destination, Path
from jaxnerv.tasks.fitting import SegmentFitter, codes_for, one_device
from jaxnerv.tasks.inputs import Input
from jaxnerv.tasks.scoring import Reference, scorer_for
from jaxnerv.tasks.streaming import Restorer, stream
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import Resize, VideoSource
from jaxnerv.video.timing import Timing, positive_fraction
from jaxnerv.video.video import Video

_log = logging.getLogger(__name__)

_FACTOR = 2
_MOTION_STEPS = 20


def interpolate(
    source: Source,
    output: Path | None = None,
    *,
    factor: float | Fraction = _FACTOR,
    fps: float | Fraction | None = None,
    even_out: bool = False,
    start: Path | None = None,
    inner_steps: bool = False,
    model: str | ModelConfig | None = None,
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
    """Raises the frame rate, and keeps the length. A given frame that is kept keeps its pixels.

    With `model` or `params`, a network is fitted, ffnerv unless another is named, and draws blends
    of its codes. With `epochs` or `seconds` alone, the motion between each two frames is fitted,
    in `epochs` steps at each scale. The arguments that are not listed here are those of `denoise`.

    Args:
        factor: How many times as high the rate becomes, up to 64.
        fps: A constant rate in frames a second, in place of `factor`.
        even_out: Whether to replace frames that repeat in a pattern.

    Returns:
        The video, or None if it was written to `output`.

    Examples:
        >>> video = jaxnerv.read_video(jaxnerv.sample_clip(), size=48, frames=slice(6))
        >>> len(jaxnerv.interpolate(video, factor=2).frames)
        12
    """
    retime = _retimer(factor, fps, even_out=even_out)
    options = EncodeOptions.of(**locals() | {"model": model or IfFitted("ffnerv")})
    destination = Destination(path=output, force=force, audio=audio)
    destination.check(reference, start, source)
    given = Input(source, frames=frames, crop=crop, resize=resize, raw=raw, fps=input_fps)
    video = given.video
    keys, positions = repeats.evened(video) if even_out else (repeats.watched(video), None)
    if len(video.timing()) < 2:
        raise InputError(
            f"{video.name} has one frame, so there is nothing to go between. Give two or more."
        )
    destination.note_rate(video, always=output is not None or fps is not None)
    places, timing = retime(video.timing())
    if positions is not None:
        places = retiming.among(places, positions)
    scorer = scorer_for(reference, given, places_for=lambda x: retime(x)[0], counted=places % 1 > 0)

    fits_network = model is not None or params is not None
    if not fits_network:
        for name in sorted({"seed", "segment_frames"}.intersection(options.given())):
            _log.warning(f"--{name.replace('_', '-')} has no effect without --model or --params.")
        options = EncodeOptions.of(epochs=epochs, seconds=seconds)
    learned = choose_start("interpolate", options, start, inner_steps=inner_steps)
    if fits_network:
        results = _from_codes(keys, places, options, devices)
        return destination.deliver(results, video, timing, scorer=scorer)
    steps = options.training.epochs or _MOTION_STEPS
    if seconds is not None:
        results = _along_motion_within(
            seconds, keys, places, steps, one_device(devices, "--seconds")
        )
        return destination.deliver(results, video, timing, scorer=scorer)
    restorer: Restorer = _AlongMotion(steps)
    if learned:
        restorer = restorer_for(learned, keys, inner_steps=inner_steps)
    return stream(
        video,
        KeepingGiven(restorer),
        destination,
        label="interpolate",
        places=places,
        timing=timing,
        given=keys,
        scorer=scorer,
        devices=devices,
    )


def _retimer(
    factor: float | Fraction, fps: float | Fraction | None, *, even_out: bool
) -> Callable[[Timing], tuple[np.ndarray, Timing]]:
    if fps is None:
        exact = retiming.checked_factor(factor, may_be_one=even_out)
        return partial(retiming.by_factor, factor=exact)
    if factor != _FACTOR:
        raise InputError("Give --factor or --fps, not both.")
    return partial(retiming.at_rate, fps=positive_fraction(fps, name="frame rate"))


class KeepingGiven:
    """A restorer that is asked only for new frames. Those at whole places pass through."""

    def __init__(self, restorer: Restorer) -> None:
        self._restorer, self.reach, self.identity = restorer, restorer.reach, restorer.identity

    def __call__(
        self, frames: Sequence[np.ndarray], places: Sequence[float], holes: Any
    ) -> Iterator[np.ndarray]:
        between = [x for x in places if x % 1]
        new = self._restorer(frames, between, holes) if between else iter(())
        return (next(new) if x % 1 else frames[int(x)] for x in places)


@dataclasses.dataclass(frozen=True)
class _AlongMotion:
    steps: int
    reach = 0

    @property
    def identity(self) -> str:
        return repr(self)

    def __call__(
        self, frames: Sequence[np.ndarray], places: Sequence[float], holes: Any
    ) -> Iterator[np.ndarray]:
        for place in places:
            index = int(place)
            yield np.asarray(_in_between(frames[index], frames[index + 1], place % 1, self.steps))


def _along_motion_within(
    seconds: float, video: VideoSource, places: np.ndarray, most: int, device: jax.Device
) -> Iterator[np.ndarray]:
    """In as many steps as the time allows, so one frame follows another and none is resumed."""
    deadline, steps, left = time.monotonic() + seconds, most, np.count_nonzero(places % 1)
    window = Window(video, None)
    bar = progress_bar("interpolate", total=len(places), unit="frame")
    with bar as progress, jax.default_device(device):
        (first,), _ = window.take(range(1))
        _in_between(first, first, 0.5, 1).block_until_ready()  # compiling is no part of the pace
        for place in places.tolist():
            began = time.monotonic()
            pair, _ = window.take(range(int(place), math.ceil(place) + 1))
            progress.update()
            if not place % 1:
                yield pair[0]
                continue
            yield np.asarray(_in_between(*pair, place % 1, steps))
            now, left = time.monotonic(), left - 1
            affordable = steps * (deadline - now) / max(left * (now - began), 1e-9)
            steps = int(min(max(affordable, 1), most))


@jax.jit
def _in_between(before: Array, after: Array, share: Array, steps: Array) -> Array:
    return metrics.to_uint8(in_between(before, after, share, steps=steps))


def _from_codes(
    video: VideoSource,
    places: np.ndarray,
    options: EncodeOptions,
    devices: Sequence[jax.Device] | None,
) -> Iterator[np.ndarray]:
    fitter = SegmentFitter(
        video,
        options,
        smooth_in_time=True,
        shared_frames=1,
        outputs_per_frame=len(places) / len(video.timing()),
        devices=devices,
    )
    start = done = 0

    def process(index: int, given: np.ndarray) -> Iterator[np.ndarray]:
        nonlocal start, done
        own = places[done : np.searchsorted(places, start + len(given) - 1, "right")] - start
        start, done = start + len(given) - 1, done + len(own)
        if not np.any(own % 1):
            return (given[int(x)] for x in own)
        (fitted,) = fitter.fit(index, given)
        codes = codes_for(fitter.config, fitted, len(given))
        return frames_at(fitter.config, fitted.params, codes, given, own)

    return fitter.each_segment(process)


def frames_at(
    config: ModelConfig, params: PyTree, codes: PyTree, given: np.ndarray, places: np.ndarray
) -> Iterator[np.ndarray]:
    """The frames at ascending places among the given ones, which have these codes.

    What the network misses of the two given frames is blended and added to the new ones, which
    would otherwise be softer than their neighbours, and flicker.
    """

    def draw(place: float) -> np.ndarray:
        (picture,) = frames_of(config, params, blended_codes(codes, np.array([place])))
        return picture.astype(np.float32)

    missed = lru_cache(2)(lambda index: given[index] - draw(index))
    for place in places:
        index, share = int(place), np.float32(place % 1)
        if not share:
            yield given[index]
            continue
        corrected = draw(place) + (1 - share) * missed(index) + share * missed(index + 1)
        yield np.rint(corrected).clip(0, 255).astype(np.uint8)


def following_frames(
    config: ModelConfig, params: PyTree, codes: PyTree, given: np.ndarray, *, factor: int
) -> Iterator[np.ndarray]:
    """The new frames and the given ones, after the first, at `factor` times the rate."""
    places = np.arange(1, factor * (len(given) - 1) + 1) / factor
    return frames_at(config, params, codes, given, places)
