"""The containers of `torch.save`: a zip, or before PyTorch 1.6 a run of pickles and buffers."""

import contextlib
import io
import math
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.torch_import.unpickling import Storage, Tensor, unpickle

_ZIP_MAGIC = b"PK\x03\x04"
_LEGACY_MAGIC = b"\x8a\x0a" + (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_PICKLE_BYTES = 1 << 22  # the authors' take some tens of kilobytes
_MOST_VALUES = 2 * limits.SEGMENT_VALUES  # a pruned weight comes with a mask
_FOREIGN = "it is not a PyTorch checkpoint. Give a .pth file that torch.save wrote."


class Archive:
    """An open checkpoint. A buffer is read only on request, so an optimiser's state costs nothing.

    Raises:
        InputError: If the file is of another kind, or beyond a limit.
        ValueError: If it is damaged.
    """

    def __init__(self, file: BinaryIO) -> None:
        head = file.read(32)
        file.seek(0)
        self._container: _Zip | _Legacy
        if head.startswith(_ZIP_MAGIC):
            self._container = _Zip(file)
        elif head.startswith(b"\x80") and _LEGACY_MAGIC in head:
            self._container = _Legacy(file)
        elif not head:
            raise ValueError("it is empty")
        else:
            raise InputError(_FOREIGN)
        self.contents = self._container.contents
        """What was saved, with a `Tensor` in place of each array."""
        self._buffers: dict[Storage, np.ndarray] = {}
        self._viewed_values = self._buffered_values = 0

    def array(self, tensor: Tensor) -> np.ndarray:
        """A tensor's values, as float32."""
        count = math.prod(tensor.shape)
        self._viewed_values += count
        limits.require(self._viewed_values, _MOST_VALUES, "values in a checkpoint")
        # Strides of zero would let a few bytes stand for any number of values.
        if not 0 < count <= tensor.storage.length:
            raise ValueError("a tensor is empty, or larger than its data")
        flat = self._buffer(tensor.storage)[tensor.offset :]
        strides = [stride * flat.itemsize for stride in tensor.strides]
        view = np.lib.stride_tricks.as_strided(flat, tensor.shape, strides, writeable=False)
        if tensor.storage.dtype == "u2":
            return np.asarray(view.astype(np.uint32) << 16).view(np.float32)
        return view.astype(np.float32)

    def _buffer(self, storage: Storage) -> np.ndarray:
        if storage not in self._buffers:
            self._buffered_values += storage.length
            limits.require(self._buffered_values, _MOST_VALUES, "values in a checkpoint")
            limits.require_memory(
                32 * self._buffered_values, task="reading it", remedy="Use a larger machine."
            )
            data = self._container.read(storage)
            if len(data) != _byte_size(storage):
                raise ValueError("a tensor's data has the wrong length")
            self._buffers[storage] = np.frombuffer(data, self._container.order + storage.dtype)
        return self._buffers[storage]


class _Zip:
    def __init__(self, file: BinaryIO) -> None:
        with _zip_failures():
            self._zip = zipfile.ZipFile(file)
        self._entries = {x.filename.partition("/")[2]: x for x in self._zip.infolist()}
        if "data.pkl" not in self._entries:
            raise InputError(_FOREIGN)
        if "constants.pkl" in self._entries:
            raise InputError(
                "it is a TorchScript program, like HNeRV's img_decoder.pth. Give the "
                "quant_vid.pth or model_latest.pth beside it."
            )
        is_big = "byteorder" in self._entries and self._entry("byteorder", 8) == b"big"
        self.order = ">" if is_big else "<"
        self.contents: Any = unpickle(io.BytesIO(self._entry("data.pkl", _PICKLE_BYTES)))[0]

    def read(self, storage: Storage) -> bytes:
        return self._entry(f"data/{storage.key}", _byte_size(storage))

    def _entry(self, name: str, most_bytes: int) -> bytes:
        entry = self._entries.get(name)
        if entry is None or entry.file_size > most_bytes:
            raise ValueError("a part of it is missing or too long")
        # The other methods inflate without bound, whatever size the entry claims.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("a part of it has an unknown compression")
        with _zip_failures(), self._zip.open(entry) as part:
            return part.read(entry.file_size)


class _Legacy:
    order = "<"  # on every machine

    def __init__(self, file: BinaryIO) -> None:
        front = io.BytesIO(file.read(_PICKLE_BYTES))
        for _ in ("magic", "version", "system"):
            unpickle(front)
        self.contents, storages = unpickle(front)
        keys, by_key = unpickle(front)[0], {storage.key: storage for storage in storages}
        if not (isinstance(keys, list) and all(isinstance(key, str) for key in keys)):
            raise ValueError("its list of buffers is not valid")
        if set(keys) != set(by_key):
            raise ValueError("its buffers are not those of its tensors")
        self._file, self._starts, position = file, {}, front.tell()
        for key in keys:
            self._starts[key] = position
            position += 8 + _byte_size(by_key[key])
        if position > file.seek(0, io.SEEK_END):
            raise ValueError("it is cut short")

    def read(self, storage: Storage) -> bytes:
        self._file.seek(self._starts[storage.key])
        if int.from_bytes(self._file.read(8), "little") != storage.length:
            raise ValueError("a tensor's data has the wrong length")
        return self._file.read(_byte_size(storage))


def _byte_size(storage: Storage) -> int:
    return storage.length * np.dtype(storage.dtype).itemsize


@contextlib.contextmanager
def _zip_failures() -> Iterator[None]:
    try:
        yield
    # A wrong offset surfaces as OSError, and a wrong flag as RuntimeError.
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise ValueError("it is cut short, or fails a checksum") from error
