"""Splits a set of clips into those to train on and those that stay unseen."""

import contextlib
import functools
import hashlib
import logging
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxnerv.data import copies, lists
from jaxnerv.data.datasets import SAMPLES, StoredClip, find_clips, fingerprint
from jaxnerv.data.records import RecordClip
from jaxnerv.data.tfds import is_tfds, tfds_splits
from jaxnerv.errors import InputError

_log = logging.getLogger(__name__)

_UNSEEN_FOLDERS = ("unseen", "val", "validation", "test")
_HELD_OUT_FOLDERS = (*_UNSEEN_FOLDERS, "valid", "testing")
_UNSEEN_SHARE = 0.1
_MOST_SCORED = 100  # scoring all of a large set would outlast a short run


class Split(NamedTuple):
    """The two sides. A clip may be on neither."""

    training: Sequence[StoredClip]
    unseen: Sequence[StoredClip]

    @property
    def scored(self) -> list[StoredClip]:
        """The unseen clips, or an even choice of them."""
        count = min(len(self.unseen), _MOST_SCORED)
        return [self.unseen[at * len(self.unseen) // count] for at in range(count)]

    def names(self) -> dict[str, list[str]]:
        sides = self._asdict() | {"scored": self.scored}
        return {
            side: [str(x) if isinstance(x, Path) else x.name for x in clips]
            for side, clips in sides.items()
        }


def choose_clips(data: Path | None, unseen: Path | None, *, begun: str | None = None) -> Split:
    """A trainer's clips; by default the samples.

    Args:
        data: A folder, or `tfds:NAME[/CONFIG][:VERSION]`.
        unseen: The same, or a list of clips.
        begun: The `fingerprint` of the clips that a run has been training on.
    """
    former = _version_1_split(data, unseen) if begun else None
    if former and fingerprint(former.training) == begun:
        # The same training clips may go with other unseen ones today, and then today's are right.
        with contextlib.suppress(InputError):
            if fingerprint((split := _split(data, unseen)).training) == begun:
                return split
        _log.warning(
            "This run began before splits followed a set's own lists, and keeps its old split. "
            "It may train on test clips, or on copies of the unseen ones. A new --out does not."
        )
        return former
    return _split(data, unseen)


def split_clips(root: Path) -> Split:
    """By the set's own lists or folders, or else with a tenth of its recordings unseen."""
    clips = find_clips(root)
    training, unseen = _own_sides(root, clips)
    if not unseen:
        names = [copies.source_of, copies.copy_name]
        training, unseen = _tenth_unseen(root, training, names)
    return _kept_apart(training, unseen)


def _split(data: Path | None, unseen: Path | None) -> Split:
    if unseen is None:
        data = data or SAMPLES
        return _split_tfds(data) if is_tfds(data) else split_clips(data)
    data, is_list = data or SAMPLES / "train", unseen.suffix.lower() in lists.LIST_SUFFIXES
    is_list = is_list and not (unseen.is_dir() or is_tfds(unseen))
    if is_tfds(data):
        offered, clips = _clips_of(data, ["train"]), []
    else:
        clips = find_clips(data)
        # A list may be another of the set's splits, which then takes the place of its first.
        offered = _own_sides(data, clips, follow_lists=not is_list)[0]
    held_out = lists.listed_clips(unseen, clips) if is_list else _clips_of(unseen, _UNSEEN_FOLDERS)
    return _kept_apart(offered, held_out)


def _own_sides(
    root: Path, clips: list[Path], *, follow_lists: bool = True
) -> tuple[list[Path], list[Path]]:
    """What the set offers for training, and what it holds out, which may be nothing."""
    folders = {clip: _folders_of(clip, root) for clip in clips}
    training = [x for x in clips if folders[x].isdisjoint(_HELD_OUT_FOLDERS)]
    held = ([x for x in clips if name in folders[x]] for name in _HELD_OUT_FOLDERS)
    unseen: list[Path] = next(filter(None, held), [])
    if unseen and any("train" in folders[x] for x in training):
        training = [x for x in training if "train" in folders[x]]
    sides = _listed_sides(root, clips) if follow_lists and root.is_dir() else {}
    if sides and (unlisted := [x for x in training if x not in sides]):
        _log.warning(
            f"The set's lists give no side to {len(unlisted)} of the clips, such as "
            f"{unlisted[0]}. Those are taken as clips to train on."
        )
    training = [x for x in training if sides.get(x, "training") == "training"]
    return training, unseen or [x for x in clips if sides.get(x) == "unseen"]


def _listed_sides(root: Path, clips: list[Path]) -> dict[Path, lists.Side | None]:
    index = lists.ClipIndex(clips)
    sides: dict[Path, lists.Side | None] = {}
    unused = []
    for name, files in lists.official_lists(root):
        entries = [x for file in files for x in lists.read_list(file) if x.side]
        # Where two lists disagree, a clip is not trained on.
        ordered = sorted(entries, key=lambda entry: entry.side != "training")
        found = {x: side for text, side in ordered for x in index.find(text) if x not in sides}
        if found:
            _log.info("Following the lists of %s, which name %d of the clips.", name, len(found))
        else:
            unused.append(files[0])
        sides |= found
    if unused and not sides:
        _log.warning(f"{unused[0]} gives no side to any of the clips, so it is not followed.")
    return sides


def _folders_of(clip: Path, root: Path) -> set[str]:
    parts = clip.relative_to(root).parts
    return {part.lower() for part in (parts if clip.is_dir() else parts[:-1])}


def _tenth_unseen(
    root: Path, clips: list[Path], names: Sequence[Callable[[Path], str]]
) -> tuple[list[Path], list[Path]]:
    """By the first of these ways of naming sources that tells any apart, or else clip by clip."""
    if len(clips) < 2:
        found = (
            "is a single clip" if clips else "holds only clips that its lists keep from training"
        )
        raise InputError(
            f"{root} {found}, and one must stay unseen. Give a folder of two or more, "
            "or name the unseen ones with --unseen."
        )
    ways = [*names, lambda clip: str(clip.relative_to(root))]
    way = next(way for way in ways if len(set(map(way, clips))) > 1)
    if way is not ways[0]:
        _log.warning("The clips' names suggest one source; each clip is taken as its own.")
    sources = {clip: way(clip) for clip in clips}
    ranked = sorted({*sources.values()}, key=lambda x: hashlib.sha256(os.fsencode(x)).digest())
    held_out = set(ranked[: max(round(_UNSEEN_SHARE * len(ranked)), 1)])
    return (
        [x for x in clips if sources[x] not in held_out],
        [x for x in clips if sources[x] in held_out],
    )


def _kept_apart(offered: Sequence[StoredClip], unseen: Sequence[StoredClip]) -> Split:
    training = _without(offered, unseen)
    files = [[x for x in side if isinstance(x, Path)] for side in (training, unseen)]
    copied, twins = copies.namesakes_among(*files), copies.twins_among(*files)
    if len(twins - copied) == len(training) - len(copied) > 0:
        # A mock-up of a set, for trying a command, is often one file under many names.
        _log.warning("Each clip to train on has an unseen one's bytes: the scores mean nothing.")
    else:
        copied |= twins
    if copied:
        _log.warning(
            f"Not training on {len(copied)} of the clips, such as {min(copied)}: "
            "copies of them are among the unseen."
        )
    if not (training := [clip for clip in training if clip not in copied]):
        raise InputError(
            "Every clip is unseen, or a copy of one that is, so none is left to train on. "
            "Give more clips."
        )
    return Split(training, unseen)


def _version_1_split(data: Path | None, unseen: Path | None) -> Split | None:
    """The rule under which runs of the first release began."""
    find = functools.partial(find_clips, joins_series=False)
    with contextlib.suppress(InputError):
        if unseen is not None:
            held_out = _clips_of(unseen, _UNSEEN_FOLDERS, find)
            offered = _clips_of(data or SAMPLES / "train", ["train"], find)
            return Split(_without(offered, held_out), held_out)
        if data is not None and not is_tfds(data):
            folders = [data / name for name in _UNSEEN_FOLDERS if (data / name).is_dir()]
            if (data / "train").is_dir() and folders:
                return Split(find(data / "train"), find(folders[0]))

            def source(clip: Path) -> str:
                return re.sub(copies.CUT, "", clip.name if clip.is_dir() else clip.stem)

            return Split(*_tenth_unseen(data, find(data), [source]))
    return None


def _without(clips: Sequence[StoredClip], others: Sequence[StoredClip]) -> list[StoredClip]:
    def identity(clip: StoredClip) -> StoredClip:
        return clip.resolve() if isinstance(clip, Path) else clip

    excluded = set(map(identity, others))
    return [clip for clip in clips if identity(clip) not in excluded]


def _split_tfds(data: Path) -> Split:
    """By the set's own splits, or else with its last tenth unseen."""
    splits = tfds_splits(data)
    if "train" in splits and splits.keys() & _UNSEEN_FOLDERS:
        return Split(splits["train"], _first_or_all(splits, _UNSEEN_FOLDERS))
    clips = _first_or_all(splits, ["train"])
    if len(clips) < 2:
        raise InputError(f"{data} is a single clip, and one must stay unseen. Give --unseen.")
    count = max(round(_UNSEEN_SHARE * len(clips)), 1)
    return Split(clips[:-count], clips[-count:])


def _clips_of(
    data: Path, splits: Sequence[str], find: Callable[[Path], list[Path]] = find_clips
) -> Sequence[StoredClip]:
    return _first_or_all(tfds_splits(data), splits) if is_tfds(data) else find(data)


def _first_or_all(splits: dict[str, list[RecordClip]], names: Sequence[str]) -> list[RecordClip]:
    chosen = [name for name in names if name in splits][:1] or list(splits)
    return [clip for name in chosen for clip in splits[name]]
