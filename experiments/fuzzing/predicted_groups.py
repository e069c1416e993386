"""Changes to a predictive segment that are made beneath its entropy coders."""

from pathlib import Path
from random import Random
from typing import Any, NamedTuple
from unittest import mock

import jaxnerv
from experiments.fuzzing.mutations import changed_bytes, changed_number, few
from jaxnerv.format.range_coder import BitReader, BitWriter
from jaxnerv.methods.predictive import groups

_LARGEST = 2**24 - 2  # that the range coder can write
_SPARE_BYTES = 4000


class _Value(NamedTuple):
    method: str
    arguments: tuple[Any, ...]
    value: int


Syntax = dict[bytes, list[_Value]]
"""The values in each group's side information, by its bytes."""


def syntax_of(path: Path) -> Syntax:
    """Noted while the library decodes the file."""
    syntax: Syntax = {}

    class Listener:
        def __init__(self, data: bytes) -> None:
            self._reader, self._values = BitReader(data), list[_Value]()
            self.finish, syntax[data] = self._reader.finish, self._values

        def __getattr__(self, method: str) -> Any:
            def read(*arguments: Any) -> int:
                arguments = arguments[: 2 if method == "choice" else 1]
                value = getattr(self._reader, method)(*arguments)
                self._values.append(_Value(method, arguments, value))
                return value

            return read

    with mock.patch.object(groups, "BitReader", Listener):
        jaxnerv.decode(path)
    return syntax


def changed_segment(random: Random, data: bytes, frames: int, syntax: Syntax) -> bytes:
    found = groups.unpack_segment(data, frames)
    at = random.randrange(len(found))
    count, side, symbols = found[at]
    match random.randrange(6):
        case 0:
            side = changed_bytes(random, side)
        case 1:
            symbols = changed_bytes(random, symbols)
        case 2:
            side = random.choice(list(syntax))
        case _:
            side = _rewritten(random, syntax[side])
    if random.random() < 0.6:  # neither coder then runs dry before the last frame is drawn
        side += random.randbytes(_SPARE_BYTES)
        symbols += random.randbytes(_SPARE_BYTES)
    found[at] = groups.Group(count, side, symbols)
    return groups.pack_segment(found)


def _rewritten(random: Random, values: list[_Value]) -> bytes:
    """Some values of one kind are changed, so that rare kinds are met as often as common ones."""

    def kind(x: _Value) -> str:
        return repr(x.arguments[0]).strip("('").partition("'")[0]

    values, chosen = list(values), random.choice(sorted(set(map(kind, values))))
    places = [at for at, x in enumerate(values) if kind(x) == chosen]
    for at in places if random.random() < 0.2 else [random.choice(places) for _ in few(random)]:
        method, arguments, value = values[at]
        value = max(min(changed_number(random, value), _LARGEST), -_LARGEST)
        count = 2 if method == "bit" else arguments[1] if method == "choice" else _LARGEST + 1
        values[at] = _Value(method, arguments, value if method == "signed" else value % count)
    writer = BitWriter()
    for method, arguments, value in values:
        getattr(writer, method)(*arguments, value)
    return writer.finish()
