"""Chooses the reader for a path, by its content and its name.

Each is imported on use: PyAV and Pillow are slow to load, and the other libraries are optional.
"""

import re
from pathlib import Path

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video import extras
from jaxnerv.video.notices import Notices
from jaxnerv.video.paths import IMAGE_SUFFIXES, is_nifti, list_dicom, list_images
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.readers.arrays import NpyReader, NpzReader
from jaxnerv.video.readers.reader import Reader
from jaxnerv.video.series import name_pattern

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The brands of still pictures. Those of sequences are video to FFmpeg.
_STILLS = {b"heic": "HEIF", b"heix": "HEIF", b"mif1": "HEIF", b"avif": "AVIF"}
_PHOTO_SUFFIXES = frozenset({".avif", ".heic", ".heif"})


def open_path(name: str, raw: RawFormat | None, *, is_resized: bool) -> Reader:
    path, notices, given = Path(name), Notices(name), raw or RawFormat()
    if not (name and path.exists()):
        if re.match(r"[a-z][a-z0-9+]*://", name, re.IGNORECASE):
            raise InputError(f"{name} is a URL, and only local files are read. Download it first.")
        if not ((pattern := name_pattern(path.name)) and path.parent.is_dir()):
            raise InputError(f"{name or repr(name)} does not exist. Check the path.")
        return _open_folder(path.parent, pattern, notices, given, is_resized=is_resized)
    if path.is_dir():
        return _open_folder(path, re.compile(".*", re.S), notices, given, is_resized=is_resized)
    if not path.is_file():
        raise InputError(f"{name} is a device or a pipe. Save the video to a file first.")
    with path.open("rb") as file:
        head = file.read(132)
    if not head:
        raise InputError(f"{name} is empty. Copy or download it again.")
    if (raw and raw.is_layout) or path.suffix.lower() == ".yuv":
        from jaxnerv.video.readers.raw import RawReader

        return RawReader(path, notices, given)
    if head[128:] == b"DICM":
        return _open_dicom([path], notices, given)
    return _kind_of(path, head, notices)(path, notices, given)  # type: ignore[call-arg]


def _kind_of(path: Path, head: bytes, notices: Notices) -> type[Reader]:
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return NpyReader
    if head.startswith(b"PK"):
        return NpzReader
    if is_nifti(path):
        extras.require("nibabel", name=notices.name)
        from jaxnerv.video.readers.stacks import NiftiReader

        return NiftiReader
    still = _STILLS.get(head[8:12]) if head[4:8] == b"ftyp" else None
    if still or path.suffix.lower() in IMAGE_SUFFIXES or head.startswith(_TIFF):
        from jaxnerv.video.readers import images, stacks

        has_tifffile = extras.is_installed("tifffile")
        if head.startswith(_TIFF) and not images.is_plain_tiff(path, strictly=has_tifffile):
            extras.require("tifffile", name=notices.name)
            return stacks.TiffReader
        if not still or still in images.image_formats():
            return images.ImageFileReader
        remedy = extras.remedy("pillow_heif") if still == "HEIF" else "Pillow 11.3 or later"
        notices.warn(f"only one tile is read, uncropped. The whole picture needs {remedy}")
    from jaxnerv.video.readers.container import ContainerReader

    return ContainerReader


def _open_folder(
    folder: Path, pattern: re.Pattern[str], notices: Notices, given: RawFormat, *, is_resized: bool
) -> Reader:
    def matching(paths: list[Path]) -> list[Path]:
        return [path for path in paths if pattern.fullmatch(path.name)]

    images = matching(list_images(folder)) or matching(list_images(folder, _PHOTO_SUFFIXES))
    if len(images) < 2 and len(files := matching(list_dicom(folder))) > len(images):
        return _open_dicom(files, notices, given)
    if not images:
        verb = "holds" if Path(notices.name).is_dir() else "matches"
        raise InputError(
            f"{notices.name} {verb} no images. Name a video file or a folder of frames."
        )
    from jaxnerv.video.readers.images import FolderReader

    return FolderReader(images, notices, given, any_size=is_resized)


def _open_dicom(paths: list[Path], notices: Notices, given: RawFormat) -> Reader:
    extras.require("pydicom", name=notices.name)
    from jaxnerv.video.readers.dicom import open_dicom

    return open_dicom(paths, notices, given)
