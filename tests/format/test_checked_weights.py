import json
import shutil

import numpy as np
import pytest

import jaxnerv
from jaxnerv import InputError
from jaxnerv.cavinr import trained
from jaxnerv.methods.grid import starts
from jaxnerv.methods.predictive import shared
from jaxnerv.restoration.starts import load_task_start
from tests.codec.fixtures import waves

TASK = {"format": "task start", "version": 1, "task": "denoise", "widths": [8, 8, 8]}


def write_weights(path, description, names=("a",), dtype="U8"):
    """By hand, since safetensors would refuse to write some of these."""
    table = {
        name: {"dtype": dtype, "shape": [1], "data_offsets": [at, at + 1]}
        for at, name in enumerate(names)
    }
    text = description if isinstance(description, str) else json.dumps(description)
    front = json.dumps({"__metadata__": {"jaxnerv": text}, **table}).encode()
    path.write_bytes(len(front).to_bytes(8, "little") + front + bytes(len(names)))
    return path


@pytest.mark.parametrize(
    "contents",
    [
        {"description": TASK, "names": ["a", "a/b"]},
        {"description": TASK, "names": ["a/" * 5000]},
        {"description": TASK, "dtype": "F8_E4M3"},
        {"description": "[" * 100_000},
        {"description": TASK | {"widths": [0, 8, 8]}},
        {"description": TASK | {"widths": [np.inf, 8, 8]}},
    ],
    ids=["a tensor in a tensor", "a deep name", "8-bit floats", "deep JSON", "zero", "infinity"],
)
def test_odd_contents_are_refused_by_name(tmp_path, contents):
    with pytest.raises(InputError, match="odd is damaged"):
        load_task_start("denoise", write_weights(tmp_path / "odd", **contents))


def test_a_model_that_would_take_for_ever_to_trace_is_refused(tmp_path):
    model = {"model": "siren", "size": [8, 8], "depth": 2**31}
    description = {"format": "start", "version": 1, "model": model}
    with pytest.raises(InputError, match="beyond the limit"):
        jaxnerv.load_start(write_weights(tmp_path / "deep", description))


@pytest.mark.parametrize("damage", ["one bit", "cut", "missing"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [(shared.FORMAT, {}), (starts.FORMAT, {"epochs": 1}), (trained.FORMAT, {"model": "cavinr"})],
    ids=["predictive", "grid", "cavinr"],
)
def test_encode_stops_at_damaged_shipped_weights(tmp_path, monkeypatch, kind, options, damage):
    folder = shutil.copytree(kind.shipped_in, tmp_path / "assets")
    monkeypatch.setitem(vars(kind), "shipped_in", folder)
    (path,) = kind.shipped().values()
    data = bytearray(path.read_bytes())
    data[-4] ^= 1
    path.write_bytes(data[:99] if damage == "cut" else data)
    if damage == "missing":
        path.unlink()
    with pytest.raises(InputError, match="Install jaxnerv again"):
        jaxnerv.encode(waves(), tmp_path / "a.nerv", **options)
    assert list(tmp_path.iterdir()) == [folder]
