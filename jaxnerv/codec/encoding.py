"""From any video to one .nerv file."""

import contextlib
import dataclasses
import hashlib
import logging
import math
import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import jax
import numpy as np

from jaxnerv.codec.apart import process_count, scores_apart
from jaxnerv.codec.comparison import IDENTICAL, frame_scores, score_frame
from jaxnerv.codec.decoding import NervReader, open_any
from jaxnerv.codec.segments import Job, train_segments
from jaxnerv.codec.workspace import Workspace, fingerprint_of, folder_of, holds_work
from jaxnerv.errors import InputError, InstallationError
from jaxnerv.fit.budget import LEAST_TIMED_STEPS
from jaxnerv.fit.pacing import Pace
from jaxnerv.format.container import NervFile, check_destination, write_file
from jaxnerv.methods.contract import Plan, Request
from jaxnerv.methods.costs import describe_plan, expected_time
from jaxnerv.methods.options import Compression, EncodeOptions
from jaxnerv.methods.table import METHODS, planners
from jaxnerv.models.contract import ModelConfig
from jaxnerv.models.table import MODELS, PRESETS
from jaxnerv.outputs import check_output
from jaxnerv.run import processes
from jaxnerv.run.devices import default_devices
from jaxnerv.run.workers import ahead
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.sound.packing import stored_bytes
from jaxnerv.video.source import Resize, VideoSource

_log = logging.getLogger(__name__)

_METRICS = ("psnr", "ms_ssim")
_DECIBEL_TOLERANCE, _SECONDS_TOLERANCE = 0.5, 0.15
_RAW_BPP = 24
_CODING_SECONDS = 1e-7  # about what it takes to pack and unpack a value


@dataclasses.dataclass(frozen=True, kw_only=True)
class EncodeReport:
    """What was written. The scores are those of the file, read back and decoded."""

    model: str
    frames: int
    width: int
    height: int
    segments: int
    values: int
    """Stored numbers: weights and codes. 0 for predictive, which stores neither."""
    bytes: int
    """Of the whole file."""
    audio_bytes: int = 0
    """How many of those are there for the sound."""
    bpp: float
    """Of the picture: the file less its sound."""
    psnr: float
    ms_ssim: float
    seconds: float
    quality_lost: float = 0.0
    """The decibels of the default quality that were given up to be no larger than the source."""


def encode(
    source: Source,
    output: str | os.PathLike[str],
    *,
    model: str | ModelConfig | None = None,
    params: int | None = None,
    bpp: float | None = None,
    quality: float | None = None,
    epochs: int | None = None,
    seconds: float | None = None,
    init: str | os.PathLike[str] | None = None,
    weights: str | os.PathLike[str] | None = None,
    bits: int | None = None,
    code_bits: int | None = None,
    per_channel: bool = False,
    prune: float = 0.0,
    qat: float = Compression.qat,
    segment_frames: int | None = None,
    fit_every: int = 1,
    seed: int = 0,
    crop: tuple[int, int] | None = None,
    resize: Resize | None = None,
    frames: slice | None = None,
    raw: RawFormat | None = None,
    fps: float | Fraction | None = None,
    audio: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    force: bool = False,
) -> EncodeReport:
    """Stores a video as a .nerv file. Called again after an interruption, it resumes.

    Args:
        source: Anything that `read_video` takes, or a .nerv.
        output: The file to write.
        model: A model's name, a preset's name or a config. By default predictive, which trains
            nothing. Options that it does not read choose another: grid for `params`, `epochs`,
            `seconds` or `seed`; nerv for the five from `bits` to `qat`; cavinr for `weights`.
        params: About how many values the whole file stores.
        bpp: The picture's size in bits per pixel, met within 3% by predictive and 10% by the
            others, or a notice says why not.
        quality: The PSNR to reach, in place of `bpp`; met within 0.5 dB from 25 to 45. By default
            38, or less if the file would be larger than the source. For grid, it is about what
            busy footage reaches, and 30 by default.
        epochs: Passes over the frames, fine-tuning included. For cavinr, they refine its tokens.
        seconds: The time for the whole call. With `epochs`, whichever ends first.
        init: A learned start, by name or file. It brings its own model and frame size. Or
            "none", for a grid file that holds its whole decoder.
        weights: Your own trained cavinr. If `model` is "predictive", your own shared networks;
            and if it is "grid", your own start.
        bits: From 2 to 16, for every tensor. By default, smaller tensors get more.
        code_bits: The same for the frames' codes alone, where the model stores any.
        per_channel: A quantisation step for each output channel, not each tensor.
        prune: The share of the kernels' weights to set to zero. For hinerv, of all its parameters.
        qat: The share of the budget, at its end, that trains the quantised network.
        segment_frames: The most frames in a segment, which is coded apart from the others.
        fit_every: Train on one frame in this many. The model's encoder does the others alone.
        seed: For the first weights and the order of frames.
        crop: The (width, height) to keep of each frame's middle, before any resizing.
        resize: The (width, height) to encode at, or the longer side.
        frames: The frames to encode, by index.
        raw: The layout of a headerless .yuv, where its name does not give it.
        fps: A constant rate to store in place of the source's timing.
        audio: Whether to copy the source's sound into the file. By default, only predictive does.
        devices: To spread segments over. By default every accelerator, or else the CPU, where
            predictive gives the segments of a long video to a process for each core.
        force: Whether to replace an existing output.

    Raises:
        InputError: For bad input, settings or output; before training wherever that is possible.

    Returns:
        The file's size, and its scores when it is read back.

    Examples:
        >>> video = jaxnerv.read_video(jaxnerv.sample_clip(), size=48, frames=slice(6))
        >>> report = jaxnerv.encode(video, "clip.nerv", quality=35)
        >>> report.model, abs(report.psnr - 35) < 0.5
        ('predictive', True)
    """
    started = time.monotonic()
    options = EncodeOptions.of(**locals())
    video = open_any(source, frames=frames, crop=crop, size=resize, raw=raw, fps=fps)
    return encode_video(
        video, output, options, audio=audio, devices=devices, force=force, started=started
    )


def encode_video(
    video: VideoSource,
    output: str | os.PathLike[str],
    options: EncodeOptions,
    *,
    audio: bool | None = None,
    devices: Sequence[jax.Device] | None,
    force: bool,
    started: float,
) -> EncodeReport:
    """`encode` for an opened video, with a clock that began at `started` (`time.monotonic`)."""
    named = [] if video.byte_size is None else [video.name]
    inputs = [*named, *filter(None, [options.choice.init, options.choice.weights])]
    # With work beside it, the output may be this encode's own. That is settled below.
    check_destination(output, inputs, force=force or folder_of(output).is_dir(), command="encode")
    _check_model_name(options.choice.model)
    may_start_processes, devices = not devices, devices or default_devices()
    pixel_digest, reading_seconds = _read_through(video)
    plan = _choose_plan(Request(video, options, devices[0], audio=audio), output, pixel_digest)
    keeps_audio = _settle_audio(video, plan, audio)
    sound, extents = (video.sound, video.sound_extents) if keeps_audio else ((), ())
    count, seconds = len(plan.header.segments), options.training.seconds
    devices, limit = devices[:count], seconds or math.inf

    fingerprint = fingerprint_of(pixel_digest, plan, options)
    with contextlib.ExitStack() as stack:
        workspace = stack.enter_context(contextlib.closing(Workspace(output, fingerprint)))
        pending = [x for x in range(count) if not workspace.has_segment(x)]
        force = force or (not pending and _was_written_from(workspace, output, count))
        check_output(output, force=force, needed_bytes=plan.disk_bytes() + stored_bytes(extents))
        apart = process_count(plan, pending, devices[0]) if may_start_processes else 0
        helpers = stack.enter_context(processes.started(apart))
        workers, turns = helpers or devices, math.ceil(len(pending) / (apart or 1))
        takes = expected_time(plan, turns or 1, devices, limit)
        if helpers:
            takes += f" {apart} processes share it."
        _introduce(video, plan, devices, takes)
        with ThreadPoolExecutor(1) as beside:
            # Helpers score the file themselves, so nothing need be compiled for that here.
            scoring = beside.submit(lambda: 0 if helpers else _scoring_seconds(plan, devices[0]))
            # Only a deadline has to wait for it. Otherwise it compiles while training does.
            closing = reading_seconds + (scoring.result() if seconds else 0)
            pace = Pace(
                pending, workers=len(workers), started=started, seconds=limit, closing=closing
            )
            train_segments(Job(plan=plan, workspace=workspace, pace=pace), video, pending, workers)
        check_output(output, force=force)  # it may have appeared meanwhile
        header = dataclasses.replace(plan.header, audio=extents)
        write_file(output, header, workspace.segment, sound)
        with jax.default_device(devices[0]):
            reader = NervReader(output, weights=options.choice.weights)
            if helpers:
                scores = scores_apart(reader.file, options.choice.weights, video, _METRICS, helpers)
            else:
                scores = frame_scores(ahead(VideoSource(reader)), video, _METRICS)
        workspace.clear()

    report = _report(reader, video, scores, started)
    if plan.quality and options.rate.quality is None and video.byte_size is not None:
        lost = _shortfall(scores["psnr"], plan.quality)
        report = dataclasses.replace(report, quality_lost=lost)
    _explain_misses(report, video, plan, options)
    return report


def _was_written_from(workspace: Workspace, output: str | os.PathLike[str], count: int) -> bool:
    """As it was by a run that was stopped while it scored the file."""
    try:
        file = NervFile(output)
        return len(file.header.segments) == count and all(
            file.read_segment(x) == workspace.segment(x) for x in range(count)
        )
    except InputError:
        return False


def _check_model_name(model: str | ModelConfig | None) -> None:
    names = dict.fromkeys([*sorted(METHODS.keys() - MODELS.keys()), *MODELS])
    if isinstance(model, str) and model not in names and model not in PRESETS:
        raise InputError(
            f"There is no model {model!r:.40}. Choose from {', '.join(names)}. For one of your "
            "own, add it to jaxnerv.models.MODELS and encode from Python."
        )


def _read_through(video: VideoSource) -> tuple[bytes, float]:
    """A digest of the pixels, and the seconds that a pass takes. Damage shows here, not later."""
    began, digest = time.monotonic(), hashlib.sha256()
    for frame in video:
        digest.update(frame.data)
    return digest.digest(), time.monotonic() - began


def _choose_plan(request: Request, output: str | os.PathLike[str], pixel_digest: bytes) -> Plan:
    """The first that can be made, unless work has begun under a later one."""
    choices = planners(request)
    for make_plan in choices[1:] if folder_of(output).is_dir() else ():
        with contextlib.suppress(InputError):
            plan = make_plan()
            if holds_work(output, fingerprint_of(pixel_digest, plan, request.options)):
                return plan
    refusals: list[InputError] = []
    for make_plan in choices:
        try:
            plan = make_plan()
        except InstallationError:
            raise
        except InputError as error:
            refusals.append(error)
            continue
        if refusals:
            _log.warning(f"Using {plan.header.name} in place of the usual model. {refusals[0]}")
        return plan
    raise refusals[-1]


def _settle_audio(video: VideoSource, plan: Plan, audio: bool | None) -> bool:
    """Whether to keep the sound, with a notice where the outcome may surprise."""
    if audio and not video.has_audio:
        _log.warning("%s has no audio, so --audio keeps none.", video.name)
    elif audio is None and video.has_audio and not plan.keeps_audio:
        _log.warning("%s has audio, which is dropped. Add --audio to keep it.", video.name)
    return plan.keeps_audio if audio is None else audio


def _introduce(video: VideoSource, plan: Plan, devices: Sequence[jax.Device], takes: str) -> None:
    epochs = f", {plan.epochs} epoch{'s' * (plan.epochs > 1)}" if 0 < plan.epochs < math.inf else ""
    values = f"; {plan.header.values:,} values" if plan.header.values else ""
    _log.info(f"{describe_plan(plan, devices)}{values}{epochs}.\n{takes}")


def _scoring_seconds(plan: Plan, device: jax.Device) -> float:
    """The time to code, decode and score all frames. It compiles that now, out of the reckoning."""
    timings = []
    with jax.default_device(device):
        draw = plan.rehearsal()
        for _ in range(3):
            began, frame = time.monotonic(), draw()
            score_frame(frame, frame, _METRICS)
            timings.append(time.monotonic() - began)
    return len(plan.header.timing) * min(timings) + _CODING_SECONDS * plan.header.values


def _shortfall(psnrs: np.ndarray, quality: float) -> float:
    """In decibels, if beyond the tolerance. Exact frames, at 100 dB, would hide the loss."""
    inexact = psnrs[psnrs < IDENTICAL]
    short = quality - float(inexact.mean()) if len(inexact) else 0.0
    return short if short > _DECIBEL_TOLERANCE else 0.0


def _report(
    reader: NervReader, video: VideoSource, scores: dict[str, np.ndarray], started: float
) -> EncodeReport:
    header, size = reader.file.header, reader.file.byte_size
    audio_bytes = reader.file.audio_bytes
    return EncodeReport(
        model=header.name,
        frames=len(header.timing),
        width=video.width,
        height=video.height,
        segments=len(header.segments),
        values=header.values,
        bytes=size,
        audio_bytes=audio_bytes,
        bpp=8 * (size - audio_bytes) / (len(header.timing) * video.width * video.height),
        psnr=float(scores["psnr"].mean()),
        ms_ssim=float(scores["ms_ssim"].mean()),
        seconds=time.monotonic() - started,
    )


def _explain_misses(
    report: EncodeReport, video: VideoSource, plan: Plan, options: EncodeOptions
) -> None:
    bpp, seconds, epochs = options.rate.bpp, options.training.seconds, options.training.epochs
    if video.byte_size is not None and report.bytes > video.byte_size:
        _log.warning(
            f"The output ({report.bytes:,} bytes) is larger than the input ({video.byte_size:,}). "
            f"A lower --bpp{', or --no-audio,' * bool(report.audio_bytes)} makes it smaller."
        )
    elif report.bpp > _RAW_BPP and not bpp:
        _log.warning(
            f"At {report.bpp:.0f} bpp, the output is larger than the raw pixels. "
            "Encode more frames, or use a smaller model."
        )
    if bpp and abs(report.bpp / bpp - 1) > plan.size_tolerance:
        cause = plan.explain_size(is_over=report.bpp > bpp)
        _log.warning(f"The file has {report.bpp:.4g} bpp, not {bpp:g}: {cause}.")
    if plan.quality and report.quality_lost:
        reached = plan.quality - report.quality_lost
        which = " of the frames that are not exact" * (report.psnr > reached + 0.05)
        _log.warning(
            f"Staying within the input's size cost {report.quality_lost:.1f} dB: the PSNR{which} "
            f"is {reached:.1f}, not {plan.quality:g}. --quality {plan.quality:g} lifts that limit."
        )
    elif plan.quality and abs(report.psnr - plan.quality) > _DECIBEL_TOLERANCE:
        cause = (
            "some frames, such as blank ones, come out better at no cost"
            if report.psnr > plan.quality
            else "the finest steps come no nearer"
        )
        _log.info(f"The PSNR is {report.psnr:.1f} dB, not {plan.quality:g}: {cause}.")
    if seconds and report.seconds > (1 + _SECONDS_TOLERANCE) * seconds:
        _log.warning(
            f"This took {report.seconds:.1f} s, not {seconds:g}: starting, compiling, "
            f"scoring and the least training ({LEAST_TIMED_STEPS} steps a segment) need that long. "
            "Allow more time, or use --resize or --frames."
        )
    elif epochs and report.seconds < (1 - _SECONDS_TOLERANCE) * (seconds or 0):
        _log.info(f"The {epochs} epochs ended before the time was up.")
