"""Finds the clips in a folder."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxnerv.data.records import RecordClip
from jaxnerv.errors import InputError
from jaxnerv.video.paths import (
    is_frame_folder,
    is_nifti,
    is_video_file,
    list_dicom,
    list_images,
    natural_order,
)
from jaxnerv.video.series import name_pattern

_log = logging.getLogger(__name__)

StoredClip = Path | RecordClip

SAMPLES = Path(__file__).parents[1] / "assets" / "samples"
_LABELS = re.compile(r"[_-](label|gt|seg|mask)s?\.nii", re.IGNORECASE)


def sample_clip(name: str = "big_buck_bunny") -> Path:
    """A bundled clip of 320×240. No shipped model was trained on the default."""
    clips = {path.stem: path for path in sorted(SAMPLES.glob("*/*.mp4"))}
    if name not in clips:
        raise InputError(f"There is no sample {name!r}. Choose from {', '.join(clips)}.")
    return clips[name]


def find_clips(root: Path) -> list[Path]:
    """Every video file and frame folder at any depth under `root`, in a fixed order."""
    if not (root.exists() or (name_pattern(root.name) and root.parent.is_dir())):
        raise InputError(f"{root} does not exist. Check the path.")
    clips = (list(_walk(root, set())) or _scans(root)) if root.is_dir() else [root]
    if not clips:
        raise InputError(f"{root} holds no video files or folders of frames. Check the path.")
    return clips


def fingerprint(clips: Sequence[StoredClip]) -> str:
    """Tells one list of clips from another by their names, wherever the folder has moved."""
    names = b"/".join(os.fsencode(clip.name) for clip in clips)
    return f"{len(clips)} clips, {hashlib.sha256(names).hexdigest()[:12]}"


def _scans(root: Path) -> list[Path]:
    """NIfTI files and DICOM. Beside ordinary videos these are more likely to be labels."""
    clips: list[Path] = []
    for name, folders, files in os.walk(root):
        folders[:] = sorted(x for x in folders if not x.startswith((".", "labels")))
        paths = sorted((Path(name, x) for x in files), key=natural_order)
        clips += [x for x in paths if is_nifti(x) and not _LABELS.search(x.name)]
        clips += [Path(name)] * bool(list_dicom(Path(name)))
    return clips


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() in visited:  # a link may lead back up
        return
    visited.add(folder.resolve())
    try:
        entries = sorted(folder.iterdir(), key=natural_order)
    except OSError as error:
        _log.warning("Skipping the folder %s: %s.", folder, error.strerror)
        return
    is_root = len(visited) == 1
    if is_frame_folder(folder) and (is_root or len(list_images(folder)) > 1):  # not a lone logo
        yield folder
        return
    for entry in entries:
        if is_video_file(entry):
            yield entry
        # DAVIS keeps masks under Annotations, in folders that look like clips.
        elif entry.is_dir() and not entry.name.startswith((".", "__MACOSX", "Annotations")):
            yield from _walk(entry, visited)
