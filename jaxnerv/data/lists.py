"""The lists in which a data set says which of its clips are for training, and which are not."""

import contextlib
import csv
import io
import itertools
import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple

from jaxnerv.errors import InputError
from jaxnerv.video.paths import IMAGE_SUFFIXES, VIDEO_SUFFIXES

_log = logging.getLogger(__name__)

Side = Literal["training", "unseen", "unused"]
LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".list", ".lst")

# As each set unpacks. Where it has several splits, the papers use the first or the newest.
_OFFICIAL = {
    "UCF101": ["ucfTrainTestlist/t*list01.txt", "t*list01.txt"],
    "HMDB-51": ["test*_splits/*_test_split1.txt", "*_test_split1.txt"],
    "DAVIS": [f"ImageSets/{x}/*.txt" for x in ("2017", "2016", "480p", "1080p")],
    "EchoNet": ["FileList.csv", "MeasurementsList.csv"],
    "Kinetics": ["annotations/*.csv", "kinetics*.csv", "train.csv|val.csv|validate.csv|test.csv"],
}
_NAME_COLUMNS = ("filename", "hashedfilename", "youtubeid", "file", "path", "video", "name")
_MOST_TITLE_LINES = 20
_HMDB_SIDES: dict[str, Side] = {"0": "unused", "1": "training", "2": "unseen"}


class Entry(NamedTuple):
    """A row of a list."""

    text: str
    side: Side | None
    """None if neither the row nor the list's name says."""


def official_lists(root: Path) -> Iterator[tuple[str, list[Path]]]:
    """Each set's name and lists, from `root`, the folders in it, and the two above it."""
    inside = sorted(x for x in root.glob("[!.]*/") if x.is_dir())[:20]
    for folder in [root, *inside, *list(root.absolute().parents)[:2]]:
        for name, layouts in _OFFICIAL.items():
            found = ([x for part in y.split("|") for x in _glob(folder, part)] for y in layouts)
            if files := next(filter(None, found), None):
                yield name, sorted(files)


def read_list(path: Path) -> list[Entry]:
    """A clip to a line, with or without a label after it; or a table with a column of names."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = (
        data.decode("utf-16", "replace") if is_wide else data.decode("utf-8-sig", "surrogateescape")
    )
    lines = [x.strip() for x in re.split("[\r\n]", text.replace("\0", "")) if x.strip()]
    side = _side_of(path.stem)
    if re.search(r"_test_split\d$", path.stem.lower()):
        return [Entry(x[:-1].strip(), _HMDB_SIDES.get(x[-1])) for x in lines]
    lines = [x for x in lines if not x.startswith("```")]
    if not (table := _find_header(lines)):
        return [Entry(x, side) for x in lines if not x.startswith("#")]
    (at, delimiter, header), entries = table, []
    column = next(x for x in _NAME_COLUMNS if x in header)
    try:
        body = io.StringIO("\n".join(lines[at + 1 :]))
        rows = csv.DictReader(body, header, restval="", delimiter=delimiter, skipinitialspace=True)
        for row in rows:
            if not (name := row[column].strip()):
                continue
            if (times := [row.get(x, "") for x in ("timestart", "timeend")]) and all(times):
                name += "".join(f"_{_seconds(x):0>6}" for x in times)  # as Kinetics names its files
            entries.append(Entry(name, _side_of(row["split"]) if "split" in row else side))
    except csv.Error as error:
        raise InputError(f"{path} is no table of clips ({error}). Check the path.") from error
    return entries


class ClipIndex:
    """Finds clips by the names that lists give them."""

    def __init__(self, clips: Sequence[Path]) -> None:
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        for clip in clips:
            self._by_name[_bare(clip.name)].append(clip)

    def find(self, text: str) -> list[Path]:
        """The clips of that name. Of several, those whose folders agree best with the entry's."""
        text = text.replace("\\", "/")
        unlabelled = re.sub(r"([\s,;]+\d+)+$", "", text)
        kinetics = re.sub(r"_\d{6}_\d{6}$", "", text)
        for guess in (text, unlabelled, *re.split(r"[\s,;]", text)[:1], kinetics):
            entry = PurePosixPath(guess.strip("\"'"))
            entry = entry.parent if entry.suffix.lower() in IMAGE_SUFFIXES else entry
            if clips := self._by_name.get(_bare(entry.name)):
                depths = [_shared_folders(entry.parts, clip.absolute().parts) for clip in clips]
                return [x for x, depth in zip(clips, depths, strict=True) if depth == max(depths)]
        return []


def listed_clips(path: Path, clips: Sequence[Path]) -> list[Path]:
    """The unseen clips of a list: among `clips`, or else at a path from the list's folder."""
    entries, index = read_list(path), ClipIndex(clips)
    if any(x.side == "unseen" for x in entries):
        entries = [x for x in entries if x.side == "unseen"]
    found, missing = [], []
    for text, _ in entries:
        matches = index.find(text)
        if not matches and text:
            beside = (path.parent / x for x in (text, _legible(text)))
            matches = [x for x in beside if os.path.exists(x)][:1]  # noqa: PTH110
        found += matches
        missing += [text] * (not matches)
    if not found:
        raise InputError(f"{path} names no clip in DATA. List a clip's name or path on each line.")
    if missing:
        _log.warning(f"{len(missing)} clips in {path} were not found, such as {missing[0]!r:.80}.")
    return list(dict.fromkeys(found))


def _glob(folder: Path, pattern: str) -> Iterator[Path]:
    """With the file's name in either case, as the systems on which lists are edited take it."""
    folders, slash, name = pattern.rpartition("/")
    name = re.sub("[A-Za-z]", lambda x: f"[{x[0]}{x[0].swapcase()}]", name)
    return folder.glob(folders + slash + name)


def _find_header(lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """A table's line of column names, which a title may precede; its delimiter; and the names."""
    found = []
    for at, line in enumerate(lines[:_MOST_TITLE_LINES]):
        delimiter = max(",;\t", key=line.count)
        header = [re.sub(r'[\s"_-]', "", x).lower() for x in line.split(delimiter)]
        if set(header) & set(_NAME_COLUMNS) and (at == 0 or len(header) > 1):
            found.append((at, delimiter, header))
    # A line of an export's details, such as "File,list.xlsx", looks like a header too.
    return max(found, key=lambda x: "split" in x[2], default=None)


def _seconds(cell: str) -> str:
    """A whole number, which a spreadsheet may have written as 1036.0 or 1,036."""
    with contextlib.suppress(ValueError):
        if (number := float(cell)).is_integer():
            return str(int(number))
    return re.sub(r"[\s,.]", "", cell)


def _side_of(word: str) -> Side | None:
    word = unicodedata.normalize("NFKC", word).lower()
    if "trainval" in word:
        return None
    if re.search("test-(dev|challenge)", word):  # DAVIS's, which the papers do not score
        return "unused"
    if "train" in word:
        return "training"
    return "unseen" if re.search("val|test", word) else None


def _legible(name: str) -> str:
    """One spelling, whether Excel wrote the name in its code page or macOS split its accents."""
    data = name.encode("utf-8", "surrogateescape")
    try:
        return unicodedata.normalize("NFC", data.decode())
    except UnicodeDecodeError:
        return data.decode("cp1252", "surrogateescape")


def _bare(name: str) -> str:
    name = _legible(name)
    stem, dot, suffix = name.rpartition(".")
    return stem if dot + suffix.lower() in VIDEO_SUFFIXES else name


def _shared_folders(first: Sequence[str], second: Sequence[str]) -> int:
    pairs = zip(*(map(_legible, reversed(x[:-1])) for x in (first, second)), strict=False)
    return sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
