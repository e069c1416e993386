""".nerv files of every method, whose lengths and checksums are made right after each change."""

import contextlib
import copy
import json
import math
import struct
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import numpy as np

import jaxnerv
from experiments.fuzzing import mutations, predicted_groups, sound_tracks
from experiments.fuzzing.originals import GOLDEN, words_for
from jaxnerv.format import records, sparse_records
from jaxnerv.format.container import MAGIC, VERSION, NervFile
from jaxnerv.format.header import AUDIO, NEIGHBOURS, PREDICTIVE, from_json, to_json
from jaxnerv.format.layout import layout_of
from jaxnerv.format.quantise import Quantised
from jaxnerv.models.table import config_from_dict

_PREDICTIVE = GOLDEN / "predictive" / "clip.nerv"
_MOST_VALUES = 1 << 18
_MOST_FRAMES = 12  # a valid file may hold millions
# A new model or frame size is compiled for seconds, so those changes are rare.
_PARTS = {"header": 25, "text": 4, "segment": 20, "values": 20, "sound": 25, "file": 4, "model": 2}


class _File(NamedTuple):
    header: dict[str, Any]
    segments: list[bytes]


class NervFiles:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "input.nerv"
        self._fitted = [_opened(x) for x in sorted(GOLDEN.glob("*.nerv"))]
        self._predictive = _opened(_PREDICTIVE)
        self._syntax = predicted_groups.syntax_of(_PREDICTIVE)
        self._tracks = sound_tracks.make_tracks(folder)

    def prepare(self, random: Random) -> Callable[[], object]:
        (part,) = random.choices(list(_PARTS), list(_PARTS.values()))
        is_predictive = random.random() < (0.1 if part == "sound" else 0.35)
        file = copy.deepcopy(self._predictive if is_predictive else random.choice(self._fitted))
        header, segments = file
        at, tracks = random.randrange(len(segments)), []
        if part == "sound" or random.random() < 0.05:
            chosen = random.choices(self._tracks, k=random.choice([1, 1, 1, 2]))
            tracks = [sound_tracks.changed_track(random, x) for x in chosen]
            header["requires"].append(AUDIO)
            header[AUDIO] = [[len(x), zlib.crc32(x)] for x in tracks]
        if part == "segment":
            segments[at] = mutations.changed_bytes(random, segments[at])
        elif part == "values" and is_predictive:
            frames = header["segments"][at][0]
            segments[at] = predicted_groups.changed_segment(
                random, segments[at], frames, self._syntax
            )
        elif part == "values":
            _invent_values(random, file)
        elif part == "model":
            _change_model(random, file)
        for row, segment in zip(header["segments"], segments, strict=True):
            row[1:] = len(segment), zlib.crc32(segment)
        if part == "header":
            key = random.choice(list(header))
            words = [NEIGHBOURS, PREDICTIVE, AUDIO]
            header |= _table(mutations.changed_tree(random, {key: header.pop(key)}, words))
        text = json.dumps(header).encode()
        deflated = zlib.compress(
            mutations.changed_bytes(random, text) if part == "text" else text, 1, -15
        )
        if part == "file" and random.random() < 0.5:
            deflated = mutations.changed_bytes(random, deflated)
        front = MAGIC + struct.pack("<HI", VERSION, len(deflated)) + deflated
        data = b"".join([front, struct.pack("<I", zlib.crc32(front)), *segments, *tracks])
        self._path.write_bytes(mutations.changed_bytes(random, data) if part == "file" else data)
        return self._use(random, is_timed=bool(tracks) or part == "header")

    def _use(self, random: Random, *, is_timed: bool) -> Callable[[], object]:
        """Times and sound matter only to the writers, so such files are mostly written out."""
        if (chance := random.random()) < 0.05:
            return partial(jaxnerv.info, self._path)
        options: dict[str, Any] = {"frames": slice(random.choice([0, 0, 1, 3]), _MOST_FRAMES)}
        if chance < 0.08:
            options = {"size": (8, 6), "times": [0, 0.05]}
        suffix = random.choice([".mp4", ".mkv", ".webm"] * 3 + [".gif", ".y4m", ".npy"])
        output: Any = self._path.with_suffix(suffix) if is_timed and chance < 0.9 else None
        return partial(jaxnerv.decode, self._path, output, force=True, **options)


def _opened(path: Path) -> _File:
    file = NervFile(path)
    segments = [file.read_segment(x) for x in range(len(file.header.segments))]
    return _File(json.loads(to_json(file.header)), segments)


def _table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _change_model(random: Random, file: _File) -> None:
    """Other settings; and, where they make a model, tensors of the shapes that it then has."""
    model = file.header["model"]
    if model["model"] == PREDICTIVE:
        model["bars"] = [random.choice([0, 0, 1, 3]) for _ in range(4)]
    file.header["model"] = mutations.changed_tree(random, model, words_for(model["model"]))
    with contextlib.suppress(Exception):  # the decoder will meet the same, and is judged for it
        from_json(json.dumps(file.header).encode())
        layout = layout_of(config_from_dict(file.header["model"]))
        file.header["weights"] = list(layout.weight_shapes.items())
        file.header["codes"] = list(layout.code_shapes.items())
        _invent_values(random, file)


def _invent_values(random: Random, file: _File) -> None:
    """Well-formed segments, with levels and steps up to the format's limits."""
    header = from_json(json.dumps(file.header).encode())
    coder = sparse_records if NEIGHBOURS in header.requires else records
    generator = np.random.default_rng(random.getrandbits(32))

    def tensor(shape: tuple[int, ...]) -> Quantised:
        most, share = random.choice([1, 3, 100, 65535]), random.choice([0, 0.05, 1])
        levels = generator.integers(-most, most + 1, shape) * (generator.random(shape) < share)
        step = 2.0 ** random.choice([-6] * 12 + [-133, -100, 0, 30, 100])
        return Quantised(np.asarray(levels, np.int32), np.array(step, np.float32))

    for at, frames in enumerate(header.lengths):
        if sum(map(math.prod, shapes := header.shapes(frames))) <= _MOST_VALUES:
            file.segments[at] = coder.pack([tensor(x) for x in shapes])
