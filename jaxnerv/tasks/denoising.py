"""Denoising: by a learned start, or by a fit that stops before it learns the noise."""

import logging
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import jax
import numpy as np

from jaxnerv.fit.rendering import frames_of
from jaxnerv.losses import Loss
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.models.contract import ModelConfig
from jaxnerv.restoration.smooth_fill import fill_hidden
from jaxnerv.tasks.choice import IfFitted, choose_start, restorer_for
from jaxnerv.tasks.destination import Destination, Path
from jaxnerv.tasks.fitting import SegmentFitter, codes_for
from jaxnerv.tasks.inputs import Input
from jaxnerv.tasks.scoring import Reference, scorer_for
from jaxnerv.tasks.streaming import stream
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.source import Resize
from jaxnerv.video.video import Video

_log = logging.getLogger(__name__)

_MODEL = IfFitted("nerv")
# L1 tends to the median, which ignores specks, and is nearly as good as L2 on grain.
_LOSS = Loss(l1=1.0)
_HELD_OUT = 0.03
_LOOKS = 20
_PATIENCE = 3
_BLENDS = (0.0, 0.25, 0.5, 1.0)


def denoise(
    source: Source,
    output: Path | None = None,
    *,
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
    """Removes noise, of a level that it finds itself.

    By default, a learned start blends each frame with its aligned neighbours. Any option from
    `model` to `seed` fits a network to the video in its place, as in NeRV's table 5.

    Args:
        source: Anything that `read_video` takes, or a .nerv.
        output: A file or a folder to stream the result into. Called again, it then resumes.
        start: Your own start, from `jaxnerv task-train`.
        inner_steps: Whether to suit the start to this video first.
        model: The name, preset or config of a model to fit.
        params: About how many values that model has, for the whole video.
        epochs: Its passes over the frames.
        seconds: About how long it may take. With `epochs`, whichever ends first.
        segment_frames: The most frames that one network holds.
        seed: For its first weights and the order of frames.
        crop: The (width, height) to keep of each frame's middle, before any resizing.
        resize: The (width, height) to work at, or the longer side.
        frames: The frames to take, by index.
        raw: What the source does not say about itself.
        input_fps: A constant rate in place of the source's timing, in frames a second.
        reference: What the result should be. The scores before and after are logged.
        audio: False leaves out the sound.
        devices: To spread the frames over. By default every accelerator, or else the CPU.
        force: Whether to replace an existing output.

    Returns:
        The video, or None if it was written to `output`.

    Examples:
        >>> clean = jaxnerv.read_video(jaxnerv.sample_clip(), size=48, frames=slice(6)).frames
        >>> noisy = np.uint8(np.random.default_rng(0).normal(clean, 25).clip(0, 255))
        >>> result = jaxnerv.denoise(noisy).frames
        >>> bool(metrics.psnr(result, clean).mean() > metrics.psnr(noisy, clean).mean() + 3)
        True
    """
    destination = Destination(path=output, force=force, audio=audio)
    destination.check(reference, start, source)
    given = Input(source, frames=frames, crop=crop, resize=resize, raw=raw, fps=input_fps)
    video = given.video
    destination.note_rate(video)
    options = EncodeOptions.of(**locals())
    scorer = scorer_for(reference, given)
    if learned := choose_start("denoise", options, start, inner_steps=inner_steps):
        restorer = restorer_for(learned, video, inner_steps=inner_steps)
        made = stream(video, restorer, destination, label="denoise", scorer=scorer, devices=devices)
        _tell(restorer.levels)
        return made
    fitter = SegmentFitter(video, options, loss=_LOSS, devices=devices)

    def process(index: int, noisy: np.ndarray) -> np.ndarray:
        # No network can predict the noise of these, so their error falls only with the content's.
        held_out = _hold_out(np.random.default_rng([seed, index]), noisy.shape[:3])
        looks = int(max(min(_LOOKS, fitter.epochs / 2), 1))
        pauses = (np.linspace(0, 1, looks + 1)[1:] ** 2).tolist()  # change is quickest at first
        # An encoder would see the held-out pixels, so they are taken out of the frames too.
        fits = fitter.fit(index, fill_hidden(noisy, ~held_out), visible=~held_out, pauses=pauses)
        config = fitter.config
        pictures = (
            np.stack(list(frames_of(config, fit.params, codes_for(config, fit, len(noisy)))))
            for fit in fits
        )
        return best_average(pictures, noisy, held_out)

    return destination.deliver(fitter.each_segment(process), video, video.timing(), scorer=scorer)


def _tell(levels: list[float]) -> None:
    noisy = [x for x in levels if x]
    if noisy:
        _log.info(f"Removed noise of about σ {np.median(noisy):.1f} from {len(noisy)} frames.")
    if clean := len(levels) - len(noisy):
        _log.info(f"Found no noise in {clean} frames, which are left as they were.")


def best_average(
    pictures: Iterator[np.ndarray], noisy: np.ndarray, held_out: np.ndarray
) -> np.ndarray:
    """Blends in each version of the frames as far as that helps the held-out pixels.

    It stops drawing from `pictures` once several in a row have not helped.
    """
    average, misses = next(pictures).astype(np.float16), 0
    samples = held_out, np.roll(held_out, 1) & ~held_out  # the second were trained on
    for look, picture in enumerate(pictures, 2):
        errors = [
            (average[x].astype(np.float32) - noisy[x], picture[x].astype(np.float32) - noisy[x])
            for x in samples
        ]
        risks = {x: _risk(*((1 - x) * old + x * new for old, new in errors)) for x in _BLENDS}
        share = min(risks, key=risks.__getitem__)
        misses = 0 if share else misses + 1
        if misses == _PATIENCE:
            _log.info("Stopped at look %d: the network had begun to learn the noise.", look)
            break
        for frame, newer in zip(average, picture, strict=True):
            frame[:] = (1 - share) * frame.astype(np.float32) + share * newer
    if not misses:
        _log.info("The fit was still improving: more --seconds or --epochs would make it sharper.")
    return np.rint(average).astype(np.uint8)


def _risk(held_out_errors: np.ndarray, trained_errors: np.ndarray) -> float:
    """The held-out error, raised for the noise that the trained pixels have taken on.

    They have moved towards their noise by the share h of their error. By Stein's estimate, with
    the held-out error for the noise's size, that makes the squared error 1 + h² times as large.
    """
    if not (trained_errors.size and (held_out := np.abs(held_out_errors).mean())):
        return 0.0
    return held_out * math.hypot(1, max(1 - np.abs(trained_errors).mean() / held_out, 0))


def _hold_out(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Some pixels, but never all."""
    held_out = np.zeros(math.prod(shape), bool)
    held_out[rng.choice(held_out.size, int(_HELD_OUT * held_out.size), replace=False)] = True
    return held_out.reshape(shape)
