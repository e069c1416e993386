"""Finds the clips in a folder or a TFDS set, and splits them into training and unseen ones."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxnerv.data.records import RecordClip
from jaxnerv.data.tfds import is_tfds, tfds_splits
from jaxnerv.errors import InputError
from jaxnerv.video.paths import is_frame_folder, is_video_file, list_images, natural_order

_log = logging.getLogger(__name__)

StoredClip = Path | RecordClip

SAMPLES = Path(__file__).parents[1] / "assets" / "samples"
_UNSEEN_FOLDERS = ("unseen", "val", "validation", "test")
_UNSEEN_SHARE = 0.1
_MOST_UNSEEN = 100  # scoring all of a large set would outlast a short run
# What tells apart the cuts of one recording: UCF101's _c01, HMDB-51's tags, or a plain number.
_CUT = re.compile(r"(?:_[a-z]_[cn]m_np\d+_[a-z]{2}_[a-z]{3})?[_-]c?\d+$")


def sample_clip(name: str = "big_buck_bunny") -> Path:
    """A bundled clip of 320×240. No shipped model was trained on the default."""
    clips = {path.stem: path for path in sorted(SAMPLES.glob("*/*.mp4"))}
    if name not in clips:
        raise InputError(f"There is no sample {name!r}. Choose from {', '.join(clips)}.")
    return clips[name]


def find_clips(root: Path) -> list[Path]:
    """Every video file and frame folder at any depth under `root`, in a fixed order."""
    if not root.exists():
        raise InputError(f"{root} does not exist. Check the path.")
    clips = list(_walk(root, set())) if root.is_dir() else [root]
    if not clips:
        raise InputError(f"{root} holds no video files or folders of frames. Check the path.")
    return clips


def source_of(clip: Path) -> str:
    """A name that the cuts of one recording share."""
    return _CUT.sub("", clip.name if clip.is_dir() else clip.stem)


def split_clips(root: Path) -> tuple[list[Path], list[Path]]:
    """Training and unseen clips: by `root`'s own train/ and test/ folders, or else by source."""
    unseen_folders = [root / name for name in _UNSEEN_FOLDERS if (root / name).is_dir()]
    if (root / "train").is_dir() and unseen_folders:
        return find_clips(root / "train"), find_clips(unseen_folders[0])

    clips = find_clips(root)
    if len(clips) < 2:
        raise InputError(
            f"{root} is a single clip, and one must stay unseen. Give a folder of two or more, "
            "or name the unseen ones with --unseen."
        )
    sources = [source_of(clip) for clip in clips]
    if len(set(sources)) == 1:
        _log.warning("The clips' names suggest one source; each clip is taken as its own.")
        sources = [str(clip.relative_to(root)) for clip in clips]
    ranked = sorted(set(sources), key=lambda name: hashlib.sha256(os.fsencode(name)).digest())
    held_out = set(ranked[: max(round(_UNSEEN_SHARE * len(ranked)), 1)])
    is_unseen = dict(zip(clips, (source in held_out for source in sources), strict=True))
    return [x for x in clips if not is_unseen[x]], [x for x in clips if is_unseen[x]]


def choose_clips(
    data: Path | None, unseen: Path | None
) -> tuple[Sequence[StoredClip], Sequence[StoredClip]]:
    """A trainer's clips: those to learn from, and those to score on. By default, the samples.

    Either may be a folder or `tfds:NAME[/CONFIG][:VERSION]`.
    """
    training: Sequence[StoredClip]
    held_out: Sequence[StoredClip]
    if unseen is None:
        data = data or SAMPLES
        training, held_out = _split_tfds(data) if is_tfds(data) else split_clips(data)
    else:
        held_out = _clips_of(unseen, _UNSEEN_FOLDERS)
        excluded = {_identity(clip) for clip in held_out}
        offered = _clips_of(data or SAMPLES / "train", ["train"])
        training = [clip for clip in offered if _identity(clip) not in excluded]
        if not training:
            raise InputError("Every clip is among the --unseen ones, so none is left to train on.")
    if len(held_out) > _MOST_UNSEEN:
        _log.info("Scoring on %d of the %d unseen clips.", _MOST_UNSEEN, len(held_out))
        held_out = [held_out[i * len(held_out) // _MOST_UNSEEN] for i in range(_MOST_UNSEEN)]
    return training, held_out


def fingerprint(clips: Sequence[StoredClip]) -> str:
    """Tells one list of clips from another by their names, wherever the folder has moved."""
    names = b"/".join(os.fsencode(clip.name) for clip in clips)
    return f"{len(clips)} clips, {hashlib.sha256(names).hexdigest()[:12]}"


def _split_tfds(data: Path) -> tuple[list[RecordClip], list[RecordClip]]:
    """By the set's own splits, or else with its last tenth unseen."""
    splits = tfds_splits(data)
    if "train" in splits and splits.keys() & _UNSEEN_FOLDERS:
        return splits["train"], _first_or_all(splits, _UNSEEN_FOLDERS)
    clips = _first_or_all(splits, ["train"])
    if len(clips) < 2:
        raise InputError(f"{data} is a single clip, and one must stay unseen. Give --unseen.")
    count = max(round(_UNSEEN_SHARE * len(clips)), 1)
    return clips[:-count], clips[-count:]


def _clips_of(data: Path, splits: Sequence[str]) -> Sequence[StoredClip]:
    return _first_or_all(tfds_splits(data), splits) if is_tfds(data) else find_clips(data)


def _first_or_all(splits: dict[str, list[RecordClip]], names: Sequence[str]) -> list[RecordClip]:
    chosen = [name for name in names if name in splits][:1] or list(splits)
    return [clip for name in chosen for clip in splits[name]]


def _identity(clip: StoredClip) -> StoredClip:
    return clip.resolve() if isinstance(clip, Path) else clip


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
