"""Checkpoints written opcode by opcode, so that they can hold what PyTorch would never write."""

import pickle
import zipfile
from pathlib import Path

import numpy as np

CHECKPOINTS = Path(__file__).parent / "checkpoints"
NERV = {"frames": 5, "size": (18, 12), "activation": "swish"}


def plain(value):
    return pickle.dumps(value, 2)[2:-1]


def tensor(key, length, shape, strides, offset=0):
    storage = b"(" + plain("storage") + b"ctorch\nFloatStorage\n"
    storage += plain(key) + plain("cpu") + plain(length) + b"tQ"
    view = plain(offset) + plain(shape) + plain(strides)
    return b"ctorch._utils\n_rebuild_tensor_v2\n(" + storage + view + b"\x89NtR"


def write_zip(path, opcodes, entries=()):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("archive/data.pkl", b"\x80\x02" + opcodes + b".")
        for name, data in dict(entries).items():
            file.writestr(f"archive/{name}", data)
    return path


def write_state(path, state):
    opcodes, entries = b"}", {}
    for name, x in state.items():
        x = np.ascontiguousarray(x, "<f4")
        strides = tuple(stride // 4 for stride in x.strides)
        opcodes += plain(name) + tensor(name, x.size, x.shape, strides) + b"s"
        entries[f"data/{name}"] = x.tobytes()
    return write_zip(path, opcodes, entries)
