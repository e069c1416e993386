"""Weight files of every kind, with offsets that add up after their contents are changed."""

import dataclasses
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import jax
import numpy as np
import safetensors

from experiments.fuzzing import mutations
from experiments.fuzzing.originals import ASSETS, GOLDEN, words_for
from jaxnerv.cavinr.trained import load_model
from jaxnerv.format.container import NervFile
from jaxnerv.learn import init_start
from jaxnerv.losses import Loss
from jaxnerv.metanerv.starts import load_start
from jaxnerv.methods.grid.starts import load_grid_start
from jaxnerv.methods.predictive.shared import load_shared
from jaxnerv.models.table import config_from_dict
from jaxnerv.restoration.starts import load_task_start
from jaxnerv.run.weight_files import by_name

_LOADERS: dict[str, Callable[[Path], object]] = {
    "starts": load_start,
    "models": load_model,
    "grid_starts": load_grid_start,
    "predictive": load_shared,
}
_TYPES = {
    1: ["BOOL", "U8", "I8", "F8_E4M3", "F8_E5M2"],
    2: ["I16", "U16", "F16", "BF16"],
    4: ["F32", "I32", "U32"],
    8: ["F64", "I64", "U64", "C64"],
}


class _Original(NamedTuple):
    load: Callable[[Path], object]
    description: dict[str, Any]
    tensors: dict[str, np.ndarray]


class WeightFiles:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "weights.safetensors"
        self._shipped = [_shipped(x) for x in sorted(ASSETS.glob("*/*.safetensors"))]
        self._models = [NervFile(x).header.model for x in sorted(GOLDEN.glob("*.nerv"))]
        self._starts: dict[int, _Original] = {}

    def prepare(self, random: Random) -> Callable[[], object]:
        load, description, tensors = random.choice(self._shipped)
        if random.random() < 0.25:
            index = random.randrange(len(self._models))
            if index not in self._starts:
                self._starts[index] = _start_of(self._models[index])
            load, description, tensors = self._starts[index]
        part = random.choice(["description"] * 4 + ["tensors"] * 3 + ["text", "table", "bytes"])
        if part == "description":
            words = words_for(description.get("model", {}).get("model", ""))
            description = mutations.changed_tree(random, description, words)
        text = json.dumps(description)
        if part == "text":
            text = mutations.changed_text(random, text, [*'[]{}",:-.e019', '{"a":'])
        rows = [(name, x, f"{x.dtype.kind.upper()}{8 * x.itemsize}") for name, x in tensors.items()]
        if part == "tensors":
            rows = mutations.changed_list(random, rows, partial(_changed_row, random))
        table: Any = {"__metadata__": {"jaxnerv": text}}
        body = bytearray()
        for name, x, kind in {row[0]: row for row in rows}.values():
            ends = [len(body), len(body) + x.nbytes]
            table[name] = {"dtype": kind, "shape": list(x.shape), "data_offsets": ends}
            body += x.tobytes()
        front = json.dumps(mutations.changed_tree(random, table) if part == "table" else table)
        data = len(front).to_bytes(8, "little") + front.encode() + body
        self._path.write_bytes(mutations.changed_bytes(random, data) if part == "bytes" else data)
        if random.random() < 0.03:
            load = random.choice(self._shipped).load
        return partial(load, self._path)


def _changed_row(random: Random, row: tuple[str, Any, str]) -> tuple[str, Any, str]:
    name, x, kind = row
    match random.randrange(5):
        case 0:
            parts = name.split("/")
            return "/".join(parts[: random.randrange(len(parts) + 1)]), x, kind
        case 1:
            return mutations.changed_text(random, name, ["/", "/a", "_", "0"]), x, kind
        case 2:
            width = random.choice(list(_TYPES))
            return name, np.ones(x.shape, f"i{width}"), random.choice(_TYPES[width])
    return name, mutations.changed_array(random, x), kind


def _shipped(path: Path) -> _Original:
    with safetensors.safe_open(path, "numpy") as file:
        tensors = {name: file.get_tensor(name) for name in sorted(file.keys())}
        description = json.loads(file.metadata()["jaxnerv"])
    if load := _LOADERS.get(path.parent.name):
        return _Original(load, description, tensors)
    # A task's start may be trained again, which should change no input.
    ones = {name: np.ones_like(x) for name, x in tensors.items()}
    return _Original(partial(load_task_start, path.stem), description, ones)


def _start_of(model: dict[str, Any]) -> _Original:
    """Only two models have a shipped start, and a file may name any."""
    weights = config_from_dict(model).weight_shapes()
    shapes = by_name(jax.eval_shape(partial(init_start, steps=2), weights)._asdict())
    description = {"format": "start", "version": 1, "model": model}
    description |= {"loss": dataclasses.asdict(Loss()), "inner_steps": 2}
    description |= {"frames": 4, "frame_stride": 1}
    return _Original(
        load_start, description, {k: np.ones(x.shape, "f4") for k, x in shapes.items()}
    )
