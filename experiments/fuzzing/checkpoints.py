"""PyTorch checkpoints, changed as tensors, as a pickle's opcodes or as bytes."""

import io
import itertools
import pickle
import pickletools
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

import numpy as np

import jaxnerv
from experiments.fuzzing import mutations
from experiments.fuzzing.originals import CHECKPOINTS
from jaxnerv.errors import InputError
from jaxnerv.torch_import.archive import Archive
from jaxnerv.torch_import.unpickling import STORAGE_TYPES, Table, Tensor

_WORDS = ["module.", "_orig", "_mask", ".weight", ".bias", "norm", "quant", "embed", "state_dict"]
_OPCODES = [bytes([x]) for x in b"()]}Nabestu\x85\x86\x87\x88\x93\x94QR.0"]
_OPCODES += [f"c{x.replace('.', chr(10))}\n".encode() for x in STORAGE_TYPES]


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self._path, self._output = folder / "checkpoint.pth", folder / "imported.nerv"
        self._files = {x.stem: x.read_bytes() for x in sorted(CHECKPOINTS.glob("*.pth"))}
        archives = {name: Archive(io.BytesIO(x)) for name, x in self._files.items()}
        self._contents = {name: _with_arrays(x, x.contents) for name, x in archives.items()}
        self._video = np.load(CHECKPOINTS / "frames.npz")["video"]

    def prepare(self, random: Random) -> Callable[[], object]:
        name = random.choice(list(self._files))
        part = random.choice(["tree"] * 3 + ["layers"] * 3 + ["opcodes"] * 3 + ["bytes"])
        contents, entries = self._contents[name], dict[str, bytes]()
        if part == "tree":
            contents = mutations.changed_tree(random, contents, _WORDS)
        elif part == "layers":
            contents = _changed_layers(random, contents)
        pickled = b"\x80\x02" + _pickled(contents, entries) + b"."
        if part == "opcodes":
            starts = [at for _, _, at in pickletools.genops(pickled)]
            opcodes = [pickled[a:b] for a, b in itertools.pairwise([*starts, None])]
            opcodes = mutations.changed_list(random, opcodes, partial(_changed_opcode, random))
            pickled = b"".join(opcodes)
        if part == "bytes" or (name == "nerv_legacy" and random.random() < 0.3):
            self._path.write_bytes(mutations.changed_bytes(random, self._files[name]))
        else:
            if random.random() < 0.05:
                entries["byteorder"] = random.choice([b"big", b"little", b""])
            with zipfile.ZipFile(self._path, "w") as file:
                for key, data in (entries | {"data.pkl": pickled}).items():
                    file.writestr(f"archive/{key}", data)
        settings: dict[str, Any] = {"frames": 5, "size": (18, 12), "activation": "swish"}
        settings |= {"video": self._video} if name == "hnerv_training" else {}
        if random.random() < 0.15:
            del settings["size"]
        return partial(self._import, settings)

    def _import(self, settings: dict[str, Any]) -> None:
        jaxnerv.import_torch(self._path, self._output, force=True, **settings)
        try:
            jaxnerv.info(self._output)
        except InputError as error:
            raise AssertionError("the importer wrote a file that does not open") from error


def _with_arrays(archive: Archive, value: Any) -> Any:
    if isinstance(value, Tensor):
        return archive.array(value)
    if isinstance(value, dict):
        value.update({key: _with_arrays(archive, x) for key, x in value.items()})
    return value


def _changed_layers(random: Random, contents: Any) -> Any:
    """Changes to many tensors at once, after which the layers may still fit each other."""
    old, new = random.choice([1, 2, 3, 4, 5, 6, 8, 12, 16]), random.choice([1, 2, 3, 4, 9, 36])
    word = random.choice(["0", "1", "2", "stem", "head", "norm", "bias", "encoder", "layers.1"])
    kind, renamed = random.randrange(4), random.choice(["0", "1", "2", "3", "4", "module"])

    def changed(value: Any) -> Any:
        if isinstance(value, np.ndarray) and kind < 2:
            is_scaled = [x == old or (kind and x % old == 0) for x in value.shape]
            sides = np.where(is_scaled, np.multiply(value.shape, new) // old, value.shape)
            return np.resize(value, sides.astype(int)) if sides.prod() < 1e5 else value
        if not isinstance(value, dict):
            return value
        table = {key: changed(x) for key, x in value.items() if kind != 2 or word not in str(key)}
        copies = {str(key).replace(word, renamed, 1): x for key, x in table.items() if kind == 3}
        return table | copies

    return changed(contents)


def _changed_opcode(random: Random, opcode: bytes) -> bytes:
    if opcode[:1] in b"KMJ" and len(opcode) > 1:
        return _plain(mutations.changed_number(random, int.from_bytes(opcode[1:], "little")))
    if random.random() < 0.3:
        return mutations.changed_bytes(random, opcode)
    return opcode * random.randrange(2) + random.choice(_OPCODES) * random.choice([1, 1, 1, 5000])


def _pickled(value: Any, entries: dict[str, bytes]) -> bytes:
    """The opcodes that `torch.save` would write. Tensors' bytes are added to `entries`."""
    if isinstance(value, np.ndarray):
        x, key = np.array(value, "<f4", order="C"), str(len(entries))
        entries[f"data/{key}"] = x.tobytes()
        storage = [_plain("storage"), b"ctorch\nFloatStorage\n", *map(_plain, (key, "cpu", x.size))]
        view = map(_plain, (0, x.shape, tuple(stride // 4 for stride in x.strides), False, None))
        return b"".join([b"ctorch._utils\n_rebuild_tensor_v2\n((", *storage, b"tQ", *view, b"tR"])
    if isinstance(value, list):
        return b"](" + b"".join(_pickled(x, entries) for x in value) + b"e"
    if not isinstance(value, dict):
        return _plain(value)
    items = b"".join(_plain(key) + _pickled(x, entries) for key, x in value.items())
    attributes = _pickled(value.attributes, entries) + b"b" if isinstance(value, Table) else b""
    return b"ccollections\nOrderedDict\n)R(" + items + b"u" + attributes


def _plain(value: Any) -> bytes:
    return pickle.dumps(value, 2)[2:-1]
