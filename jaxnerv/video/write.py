"""Writing frames as a video file, an array or a folder."""

import itertools
import os
import sys
from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxnerv.errors import InputError
from jaxnerv.outputs import STANDARD_OUTPUT, atomic_output, check_output
from jaxnerv.video.notices import Notices
from jaxnerv.video.pixels import to_rgb
from jaxnerv.video.read import open_video
from jaxnerv.video.sound.track import Sound
from jaxnerv.video.source import VideoSource
from jaxnerv.video.timing import DEFAULT_FPS, Timing, positive_fraction
from jaxnerv.video.video import Video
from jaxnerv.video.writers.npy import write_npy
from jaxnerv.video.writers.png import FRAME_NAME, to_png, write_png, write_png_folder

MOVIE_SUFFIXES = (".mp4", ".mkv", ".webm")
_SUFFIXES = (*MOVIE_SUFFIXES, ".gif", ".y4m", ".yuv", ".npy", ".png")
FOLDER = ""


def write_video(
    path: str | os.PathLike[str],
    frames: Video | Iterable[ArrayLike],
    *,
    fps: float | Fraction | None = None,
    timing: Timing | None = None,
    pixel_aspect: float | Fraction | None = None,
    sound: Sound = (),
    force: bool = False,
) -> None:
    """Writes a video, holding only a few frames at a time. It appears whole or not at all.

    Args:
        path: A .mp4, .mkv, .webm, .gif, .y4m, .yuv, .npy or .png file, a folder for PNGs, or
            - for Y4M on standard output.
        frames: A Video, an opened video, an array or any iterable of frames: uint8, or floats
            from 0 to 1.
        fps: A constant rate. Without this or `timing`, the video's own timing, or else 25.
        timing: When each frame is shown.
        pixel_aspect: A pixel's displayed width over its height. The video's own, or else 1.
        sound: An opened video's `sound`, to copy into a .mp4, .mkv or .webm.
        force: Whether to replace an existing output.

    Examples:
        >>> fade = (np.full((24, 32, 3), x, np.uint8) for x in range(0, 250, 25))
        >>> jaxnerv.write_video("fade.mp4", fade, fps=10)
        >>> jaxnerv.info("fade.mp4").duration
        1.0
    """
    suffix = check_video_output(path, force=force)
    if fps is not None and timing is not None:
        raise InputError("Both fps and timing were given. Give one of them.")
    if hasattr(frames, "__array__"):
        frames = np.asarray(frames)
    if isinstance(frames, Video | np.ndarray):
        frames = open_video(frames)
    if isinstance(frames, VideoSource):
        timing = frames.timing() if fps is None and timing is None else timing
        pixel_aspect = frames.pixel_aspect if pixel_aspect is None else pixel_aspect
    pace = timing or positive_fraction(DEFAULT_FPS if fps is None else fps, name="frame rate")
    aspect = positive_fraction(1 if pixel_aspect is None else pixel_aspect, name="pixel aspect")

    notices = Notices(os.fspath(path))
    checked = _checked_frames(frames, timing, notices)
    first = next(checked)
    size = (first.shape[1], first.shape[0])
    stream = itertools.chain([first], checked)
    warn_of_losses(suffix, aspect, sound, notices)
    if suffix == ".npy" and timing is not None:
        check_output(path, force=force, needed_bytes=len(timing) * first.nbytes)

    if suffix in (".y4m", ".yuv"):
        from jaxnerv.video.writers.uncompressed import write_uncompressed

        write_uncompressed(path, stream, size=size, timing=pace, aspect=aspect, notices=notices)
        return
    with atomic_output(path, supersedes=FRAME_NAME) as temporary:
        if suffix == ".png":
            write_png(temporary, stream, name=notices.name)
        elif suffix == FOLDER:
            write_png_folder(temporary, map(to_png, stream))
        elif suffix == ".npy":
            write_npy(temporary, stream, size=size)
        elif suffix == ".gif":
            from jaxnerv.video.writers.encoded import write_gif

            write_gif(temporary, stream, size=size, timing=pace, notices=notices)
        else:
            from jaxnerv.video.writers.encoded import write_movie

            write_movie(
                temporary,
                stream,
                suffix=suffix,
                size=size,
                timing=pace,
                pixel_aspect=aspect,
                sound=sound,
                notices=notices,
            )


def warn_of_losses(suffix: str, aspect: Fraction, sound: Sound, notices: Notices) -> None:
    if aspect != 1 and suffix not in (*MOVIE_SUFFIXES, ".y4m"):
        notices.warn(f"this format cannot keep the pixel aspect of {aspect}. Write .mp4 for that.")
    if sound and suffix not in MOVIE_SUFFIXES:
        notices.warn("this format holds no audio. Write .mp4 or .mkv to keep the sound.")


def check_video_output(
    path: str | os.PathLike[str], *, force: bool, inputs: Iterable[str | os.PathLike[str]] = ()
) -> str:
    """`check_output` and a check of the format, to be made before any long work.

    Returns:
        The format, as a suffix in lower case; empty for a folder.
    """
    name, target = os.fspath(path), Path(path)
    if not name:
        raise InputError("The output's name is empty. Name a file or a folder.")
    if name == STANDARD_OUTPUT:
        if sys.stdout.isatty():
            raise InputError("Standard output is a terminal. Pipe the video on, or name a file.")
        return ".y4m"
    check_output(path, force=force, inputs=inputs)
    suffix = target.suffix.lower()
    if name.endswith(("/", os.sep)) or (target.is_dir() and suffix not in _SUFFIXES):
        suffix = FOLDER
    if suffix not in (*_SUFFIXES, FOLDER):
        raise InputError(
            f"Cannot write {suffix} files. Use {', '.join(_SUFFIXES)}, "
            "or a name that ends in / for a folder of PNGs."
        )
    if target.exists() and target.is_dir() != (suffix == FOLDER):
        found, wanted = ("folder", "file") if target.is_dir() else ("file", "folder")
        raise InputError(f"{name} is a {found}, and the output is a {wanted}. Choose another name.")
    return suffix


def _checked_frames(
    frames: Iterable[ArrayLike], timing: Timing | None, notices: Notices
) -> Iterator[np.ndarray]:
    """Yields at least one uint8 RGB frame, all of one size and as many as `timing` has."""
    problem = f"Cannot write {notices.name}"
    shape, count = None, 0
    for frame in frames:
        rgb = to_rgb(np.asarray(frame), notices)
        shape = shape or rgb.shape
        if rgb.shape != shape:
            raise InputError(
                f"{problem}: frame {count} is {rgb.shape[1]}x{rgb.shape[0]} but the first is "
                f"{shape[1]}x{shape[0]}. Make all frames one size."
            )
        count += 1
        if timing is not None and count > len(timing):
            break
        yield rgb
    if count == 0:
        raise InputError(f"{problem}: there are no frames. Give at least one.")
    if timing is not None and count != len(timing):
        found = "more" if count > len(timing) else count
        raise InputError(
            f"{problem}: there are {len(timing)} timestamps but {found} frames. "
            "Slice the timing as the frames were, or give fps."
        )
