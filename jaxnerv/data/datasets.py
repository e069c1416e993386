"""Finds the clips in a folder."""

import hashlib
import logging
import os
import re
from collections import defaultdict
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
_DICOM_SUFFIXES = (".dcm", ".dicom")
_LABELS = re.compile(r"[_-](label|gt|seg|mask)s?\.nii", re.IGNORECASE)


def sample_clip(name: str = "big_buck_bunny") -> Path:
    """The path of a bundled clip of 320×240.

    Args:
        name: big_buck_bunny, on which no shipped weights were trained; or real footage, such as
            city_00, cockatoo_03, dog_00 or windowsill_00.

    Examples:
        >>> jaxnerv.sample_clip("cockatoo_03").name
        'cockatoo_03.mp4'
    """
    clips = {path.stem: path for path in sorted(SAMPLES.glob("*/*.mp4"))}
    if name not in clips:
        raise InputError(f"There is no sample {name!r}. Choose from {', '.join(clips)}.")
    return clips[name]


def find_clips(root: Path, *, joins_series: bool = True) -> list[Path]:
    """Every video file and frame folder at any depth under `root`, in a fixed order.

    With `joins_series`, a folder's DICOM files of one frame each are one clip.
    """
    if not (root.exists() or (name_pattern(root.name) and root.parent.is_dir())):
        raise InputError(f"{root} does not exist. Check the path.")
    clips = (list(_walk(root, set())) or _scans(root)) if root.is_dir() else [root]
    if not clips:
        raise InputError(f"{root} holds no video files or folders of frames. Check the path.")
    return _joined_series(clips) if joins_series else clips


def fingerprint(clips: Sequence[StoredClip]) -> str:
    """Tells one list of clips from another by their names, wherever the folder has moved."""
    names = b"/".join(os.fsencode(clip.name) for clip in clips)
    return f"{len(clips)} clips, {hashlib.sha256(names).hexdigest()[:12]}"


def _joined_series(clips: list[Path]) -> list[Path]:
    """Beside cine loops, DICOM files of one frame are an examination's stills, and are left out."""
    folders = defaultdict(list)
    for clip in clips:
        if clip.suffix.lower() in _DICOM_SUFFIXES and clip.is_file():
            folders[clip.parent].append(clip)
    replaced: dict[Path, Path | None] = {}
    for folder, files in folders.items():
        counts = {x: _dicom_frames(x) for x in files} if len(files) > 1 else {}
        stills = [x for x, count in counts.items() if count == 1]
        if any(count > 1 for count in counts.values()):
            replaced |= dict.fromkeys(stills)
        elif len(stills) > 1:
            replaced |= dict.fromkeys(files, folder)
    if left_out := [x for x, clip in replaced.items() if clip is None]:
        _log.info(
            "Leaving out %d stills beside cine loops, such as %s.", len(left_out), left_out[0]
        )
    return list(dict.fromkeys(filter(None, (replaced.get(x, x) for x in clips))))


def _dicom_frames(path: Path) -> int:
    """0 if it cannot be told, and then reading the clip says why."""
    try:
        import pydicom

        header = pydicom.dcmread(path, stop_before_pixels=True)
        return max(int(header.get("NumberOfFrames") or 1), 1) if "Rows" in header else 0
    except Exception:  # pydicom has no common error type
        return 0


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
