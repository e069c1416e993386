"""`jaxnerv adapt`."""

import collections
import contextlib
import dataclasses
import logging
import math
from pathlib import Path
from typing import Annotated, Any, ClassVar

import jax
import tyro

from jaxnerv.cli.shell import Groups, Result
from jaxnerv.cli.values import parse_frames, parse_resize
from jaxnerv.cli.video_flags import READING_FLAGS, FrameRange, ReadingFlags, Resize, optional_size
from jaxnerv.codec.decoding import open_any, with_progress
from jaxnerv.data.clips import ClipSet
from jaxnerv.data.datasets import find_clips
from jaxnerv.errors import InputError
from jaxnerv.metanerv.comparison import compare_starts
from jaxnerv.metanerv.figures import REPORT_FILES, write_report
from jaxnerv.metanerv.fitters import ADAM_RATE
from jaxnerv.metanerv.starts import LearnedStart, load_start
from jaxnerv.metanerv.whole import VideoFitter
from jaxnerv.outputs import check_output
from jaxnerv.run.devices import describe
from jaxnerv.tasks.destination import Destination

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ReadingFlags):
    """Fits videos from a learned start, and scores each step.

    general fits a whole video at its own size. The other starts fit its first frames, cropped and
    shrunk to their size, beside a random start.
    """

    GROUPS: ClassVar[Groups] = {
        "Further steps": "adam_steps adam_rate chunk",
    }

    videos: Annotated[tyro.conf.Positional[tuple[Path, ...]], tyro.conf.arg(metavar="VIDEO...")]
    """Videos, frame folders, or folders of either."""
    init: str = "natural"
    """general, natural, ultrasound, a start.safetensors, or the folder of a meta-train run."""
    save: str | None = None
    """For general: write what the network draws, as .mp4, .mkv, .webm, .gif, .npy or PNGs."""
    frames: FrameRange = None
    """For general: fit only these frames."""
    resize: Resize = None
    """For general: fit at this size. One number is the longer side, and keeps the shape."""
    adam_steps: int = 0
    """Go on with Adam for this many steps after the learned ones."""
    adam_rate: float = ADAM_RATE
    """Adam's rate for those steps, reached after a warm-up."""
    chunk: int | None = None
    """Hold this many frames in memory at a time. By default, about a gigabyte's worth."""
    out: Annotated[Path | None, tyro.conf.arg(aliases=["-o"])] = None
    """A folder for the scores, a picture of the steps and a plot. For general, it also adds
    MS-SSIM and a random start to the scores."""
    force: bool = False
    """Replace outputs that exist."""


def run(flags: Flags) -> Result:
    if not flags.videos:
        raise InputError("Name at least one video: jaxnerv adapt VIDEO --init general")
    if flags.adam_steps < 0 or not 0 < flags.adam_rate < math.inf:
        raise InputError("--adam-steps can't be negative, and --adam-rate must be above zero.")
    if flags.chunk is not None and flags.chunk < 1:
        raise InputError(f"--chunk must be above zero, not {flags.chunk}.")
    paths = [clip for video in flags.videos for clip in find_clips(video)]
    learned = load_start(flags.init)
    if flags.out is not None:
        flags.out.mkdir(parents=True, exist_ok=True)
        for name in REPORT_FILES:
            check_output(flags.out / name, force=flags.force, inputs=paths)

    fit = _fit_whole if learned.is_general else _fit_openings
    results, example = fit(flags, learned, paths)
    if flags.out is not None:
        write_report(flags.out, results, example)
        _log.info("Saved in %s: %s", flags.out, ", ".join(REPORT_FILES))
    return results


def _fit_openings(flags: Flags, learned: LearnedStart, paths: list[Path]) -> tuple[Result, Any]:
    shape, device = learned.clip_shape, describe(jax.local_devices()[:1])
    for name in ("save", "frames", "resize", *READING_FLAGS):
        if getattr(flags, name) is not None:
            raise InputError(
                f"{flags.init} fits only {shape.frames} frames of {shape.size[0]}x{shape.size[1]}. "
                f"Use --init general, or leave out --{name.replace('_', '-')}."
            )
    _log.info(
        f"Fitting {shape.frames} of each clip's first {shape.span} frames, centre-cropped and "
        f"shrunk to {shape.size[0]}x{shape.size[1]}, on {device}. A shorter clip repeats frames."
    )
    clips = ClipSet(paths, dataclasses.replace(shape, crop=optional_size(flags.crop)))
    results, example = compare_starts(
        learned,
        clips.openings(),
        count=len(paths),
        adam_steps=flags.adam_steps,
        adam_rate=flags.adam_rate,
        chunk=flags.chunk,
    )
    return results | {"unreadable_clips": len(clips.unreadable)}, example


def _fit_whole(flags: Flags, learned: LearnedStart, paths: list[Path]) -> tuple[Result, Any]:
    if flags.chunk is not None:
        raise InputError(f"general holds {learned.frames} frames at a time. Leave out --chunk.")
    if flags.save is not None and len(paths) > 1:
        raise InputError(f"--save writes one video, and {len(paths)} were given. Name one.")
    destination = Destination(path=flags.save, force=flags.force)
    destination.check(*paths, flags.init)
    frames, size = parse_frames(flags.frames), parse_resize(flags.resize)
    crop = optional_size(flags.crop)
    fitter = VideoFitter(
        learned=learned,
        adam_steps=flags.adam_steps,
        adam_rate=flags.adam_rate,
        compares=flags.out is not None,
    )
    for path in paths:
        try:
            video = open_any(path, frames=frames, crop=crop, size=size, raw=flags.raw)
            timing = video.timing()
        except InputError as error:
            if path is paths[-1] and not fitter.rows:
                raise
            _log.warning("Skipping an unreadable clip. %s", error)
            continue
        _log.info(
            f"Fitting {len(timing)} frames of {video.width}x{video.height} from {path.name}, on "
            f"{describe(jax.local_devices()[:1])}."
        )
        with contextlib.closing(with_progress(video, "adapt")) as counted:
            drawn = fitter.fit(path.name, counted, (video.width, video.height))
            if flags.save is None:
                collections.deque(drawn, maxlen=0)
            else:
                destination.deliver(drawn, video, timing)
    return fitter.results() | {"unreadable_clips": len(paths) - len(fitter.rows)}, fitter.example


def score_table(result: Result) -> str:
    """Mean PSNR by step, the learned start above the random one."""
    last, clips = len(result["meta_psnr"]) - 1, len(result["clips"])
    steps = sorted({*range(min(last, 4)), *(x for x in (10, 30, 100, 300) if x < last), last})
    lines = [
        f"PSNR in dB on {clips} clip{'s' * (clips > 1)}",
        "step          " + "".join(f"{step:8d}" for step in steps),
        "learned start " + "".join(f"{result['meta_psnr'][step]:8.2f}" for step in steps),
    ]
    if random := result["random_psnr"]:
        lines.append("random start  " + "".join(f"{random[step]:8.2f}" for step in steps))
    lines.append(f"Values fitted: {result['values']:,}")
    if result["unreadable_clips"]:
        lines.append(f"Unreadable clips skipped: {result['unreadable_clips']}")
    return "\n".join(lines)


summary = score_table
