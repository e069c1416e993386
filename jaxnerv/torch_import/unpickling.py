"""Reads the pickles that `torch.save` writes, as plain data. Nothing is imported or called.

`pickle.Unpickler` is not used: whatever its `find_class` allows, a file can still set attributes
on those objects, claim gigabytes for the memo, and overflow the C stack with a nested key.
"""

import dataclasses
import pickletools
from typing import Any, BinaryIO

from jaxnerv.errors import InputError

STORAGE_TYPES = {
    "torch.DoubleStorage": "f8",
    "torch.FloatStorage": "f4",
    "torch.HalfStorage": "f2",
    "torch.BFloat16Storage": "u2",  # NumPy lacks the type, and no other storage uses this code
    "torch.LongStorage": "i8",
    "torch.IntStorage": "i4",
    "torch.ShortStorage": "i2",
    "torch.CharStorage": "i1",
    "torch.ByteStorage": "u1",
    "torch.BoolStorage": "u1",
}
_TABLE = "collections.OrderedDict"
_TENSOR = "torch._utils._rebuild_tensor_v2"
_PARAMETER = "torch._utils._rebuild_parameter"
# The parts of a NumPy scalar, which a learning rate or a score often is. None is ever needed.
_SKIPPED = (
    "numpy.core.multiarray.scalar",
    "numpy._core.multiarray.scalar",
    "numpy.dtype",
    "_codecs.encode",
)
_KNOWN = {*STORAGE_TYPES, _TABLE, _TENSOR, _PARAMETER, *_SKIPPED}

_LITERALS = {
    *("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "NONE"),
    *("BINUNICODE", "SHORT_BINUNICODE", "BINSTRING", "SHORT_BINSTRING"),
    *("BINBYTES", "SHORT_BINBYTES"),
}
_MOST_AXES = 8


@dataclasses.dataclass(frozen=True)
class Storage:
    """A flat buffer that lies elsewhere in the file."""

    key: str
    dtype: str
    length: int


@dataclasses.dataclass(frozen=True)
class Tensor:
    """A view that is known to stay within its storage. Offset and strides count values."""

    storage: Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class Table(dict[Any, Any]):
    """An OrderedDict. That of a state dict has its modules' versions among its attributes."""

    attributes: Any = None


@dataclasses.dataclass(frozen=True)
class _Name:
    path: str


def unpickle(stream: BinaryIO) -> tuple[Any, list[Storage]]:
    """The next pickle's value, and the storages that it refers to.

    Raises:
        InputError: If it names anything but tensors and tables.
        ValueError: If it is malformed.
    """
    machine = _Machine()
    try:
        for opcode, argument, _ in pickletools.genops(stream):
            machine.step(opcode.name, argument)
        (value,) = machine.stack
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError("its list of contents is cut short or not valid") from error
    return value, machine.storages


class _Machine:
    def __init__(self) -> None:
        self.stack: list[Any] = []
        self.storages: list[Storage] = []
        self._marks: list[int] = []
        self._memo: dict[int, Any] = {}

    def step(self, opcode: str, argument: Any) -> None:
        push = self.stack.append
        match opcode:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case _ if opcode in _LITERALS:
                push(argument)
            case "NEWTRUE" | "NEWFALSE":
                push(opcode == "NEWTRUE")
            case "MARK":
                self._marks.append(len(self.stack))
            case "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                self._memo[len(self._memo) if argument is None else argument] = self.stack[-1]
            case "BINGET" | "LONG_BINGET":
                push(self._memo[argument])
            case "EMPTY_TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                push(tuple(self._pop(int(opcode[-1]) if opcode[-1].isdigit() else 0)))
            case "TUPLE":
                push(tuple(self._pop_to_mark()))
            case "EMPTY_LIST":
                push([])
            case "APPEND" | "APPENDS":
                items = self._pop(1) if opcode == "APPEND" else self._pop_to_mark()
                self.stack[-1].extend(items)
            case "EMPTY_DICT":
                push({})
            case "SETITEM" | "SETITEMS":
                items = self._pop(2) if opcode == "SETITEM" else self._pop_to_mark()
                self.stack[-1].update(zip(map(_key, items[::2]), items[1::2], strict=True))
            case "GLOBAL" | "INST":
                push(_name(*argument.split(" ", 1)))
            case "STACK_GLOBAL":
                push(_name(*self._pop(2)))
            case "REDUCE":
                push(_stand_in(*self._pop(2)))
            case "BUILD":
                (attributes,) = self._pop(1)
                if isinstance(self.stack[-1], Table):
                    self.stack[-1].attributes = attributes
            case "BINPERSID":
                self.storages.append(_storage(*self._pop(1)))
                push(self.storages[-1])
            case _:
                raise ValueError(opcode)

    def _pop(self, count: int) -> list[Any]:
        return [self.stack.pop() for _ in range(count)][::-1]

    def _pop_to_mark(self) -> list[Any]:
        return self._pop(len(self.stack) - self._marks.pop())


def _name(module: Any, name: Any) -> _Name:
    if not (isinstance(module, str) and isinstance(name, str)):
        raise ValueError("not a name")
    path = f"{module[:100]}.{name[:100]}"
    if path not in _KNOWN:
        raise InputError(
            f"it asks for {path!r:.80}, and only tensors and plain data are read. Nothing in it "
            "was run. Give a checkpoint that holds a state dict."
        )
    return _Name(path)


def _stand_in(function: Any, arguments: Any) -> Any:
    """What takes the place of a call's result."""
    match function.path, arguments:
        case path, () if path == _TABLE:
            return Table()
        case path, (Storage() as storage, offset, tuple(shape), tuple(strides), *_) if (
            path == _TENSOR
        ):
            return _tensor(storage, offset, shape, strides)
        case path, (Tensor() as tensor, *_) if path == _PARAMETER:
            return tensor
        case path, _ if path in _SKIPPED:
            return None
    raise ValueError("not a valid call")


def _tensor(storage: Storage, offset: Any, shape: tuple, strides: tuple) -> Tensor:
    if len(shape) > _MOST_AXES or len(shape) != len(strides):
        raise ValueError("not a shape")
    if not all(map(_is_count, (offset, *shape, *strides))):
        raise ValueError("not a view")
    last = offset + sum((side - 1) * stride for side, stride in zip(shape, strides, strict=True))
    if all(shape) and last >= storage.length:
        raise ValueError("beyond its storage")
    return Tensor(storage, offset, shape, strides)


def _storage(identity: Any) -> Storage:
    match identity:
        case ("storage", _Name(kind), str(key), _, length, *view) if (
            _is_count(length) and len(view) < 2 and all(part is None for part in view)
        ):
            return Storage(key, STORAGE_TYPES[kind], length)
    raise ValueError("not a storage")


def _key(key: Any) -> Any:
    """Only what is cheap to hash."""
    if not (isinstance(key, str) or _is_count(key)):
        raise ValueError("not a key")
    return key


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**48
