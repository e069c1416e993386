"""Which paths look like video, before any of them is opened as one."""

import contextlib
import os
import re
from pathlib import Path

VIDEO_SUFFIXES = frozenset({
    ".264", ".265", ".3g2", ".3gp", ".asf", ".avi", ".dcm", ".dicom", ".dv", ".flv", ".gif",
    ".h264", ".h265", ".hevc", ".ivf", ".m2ts", ".m2v", ".m4v", ".mjpeg", ".mkv", ".mov", ".mp4",
    ".mpeg", ".mpg", ".mts", ".mxf", ".npy", ".nut", ".ogv", ".ts", ".vob", ".webm", ".wmv",
    ".y4m", ".yuv",
})  # fmt: skip
IMAGE_SUFFIXES = frozenset(
    {".apng", ".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
)
_NUMBER = re.compile(r"([0-9]+)")


def is_video_file(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a visible file with a video's suffix."""
    return _is_visible_file(Path(path), VIDEO_SUFFIXES)


def is_frame_folder(path: str | os.PathLike[str]) -> bool:
    """Whether `path` holds mostly images, rather than clips or folders and a few previews."""
    if not Path(path).is_dir():
        return False
    entries = [entry for entry in Path(path).iterdir() if not entry.name.startswith(".")]
    images = sum(_is_visible_file(entry, IMAGE_SUFFIXES) for entry in entries)
    return images > sum(entry.is_dir() or is_video_file(entry) for entry in entries)


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz")) and not path.name.startswith(".")


def list_dicom(folder: Path) -> list[Path]:
    """The DICOM files directly in `folder`. Scanners name them anyhow, so each is looked into."""

    def is_dicom(path: Path) -> bool:
        with contextlib.suppress(OSError), path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
        return False

    files = (x for x in folder.iterdir() if x.is_file() and not x.name.startswith("."))
    return [path for path in files if path.name != "DICOMDIR" and is_dicom(path)]


def list_images(folder: Path, suffixes: frozenset[str] = IMAGE_SUFFIXES) -> list[Path]:
    """The visible images directly in `folder`, in natural order: 1, 2, 10."""
    images = (entry for entry in folder.iterdir() if _is_visible_file(entry, suffixes))
    return sorted(images, key=natural_order)


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """A sort key that compares runs of digits as numbers and ignores letter case."""
    parts = _NUMBER.split(path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def _is_visible_file(path: Path, suffixes: frozenset[str]) -> bool:
    return not path.name.startswith(".") and path.suffix.lower() in suffixes and path.is_file()
