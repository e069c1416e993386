"""Small random changes to numbers, bytes, lists and trees of plain data."""

import copy
from collections.abc import Callable, Iterator, Sequence
from random import Random
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")

_EDGES = [2**bits - less for bits in (7, 8, 14, 16, 24, 31, 32, 63, 64) for less in (1, 0)]
_STRANGERS: list[Any] = [
    *(None, True, False, -1, 0, 0.5, 1e-300, 1e300, 10**400, float("nan"), float("inf")),
    *("", "x", "1", "\0", "\ud800", "x" * 5000, [], [[]], [1], [1] * 3000, {}, {"a": 1}),
]


def few(random: Random) -> range:
    """Usually one change, since the first that is noticed hides the others."""
    return range(random.choice([1, 1, 1, 1, 2, 2, 3, 6]))


def changed_number(random: Random, value: int) -> int:
    near = [value + 1, value - 1, value * 2, value // 2, value * 16, -value]
    return random.choice(random.choice([near, near, range(10), _EDGES]))


def changed_bytes(random: Random, data: bytes) -> bytes:
    """Lengths and tables come first in most records, so the front is chosen more often."""
    changed = bytearray(data)
    for _ in few(random):
        at = int(len(changed) * random.random() ** random.choice([1, 1, 4]))
        count = random.choice([1, 1, 1, 2, 4, 8, 64])
        source = random.randrange(len(changed) + 1)
        match random.randrange(9):
            case 0 | 1 | 2 if changed:
                changed[at] ^= 1 << random.randrange(8)
            case 3:
                changed[at : at + count] = random.randbytes(count)
            case 4:
                changed[at : at + count] = random.choice([b"\0", b"\xff", b"\x7f", b"\x80"]) * count
            case 5:
                number = changed_number(random, int.from_bytes(changed[at : at + count], "little"))
                changed[at : at + count] = (number % 256**count).to_bytes(count, "little")
            case 6:
                changed[at:at] = changed[source : source + count]
            case 7:
                del changed[at : at + count]
            case _:
                del changed[at:]
    return bytes(changed)


def changed_list(
    random: Random, items: Sequence[Item], change: Callable[[Item], Item]
) -> list[Item]:
    """An item is changed, dropped, repeated or moved."""
    changed = list(items)
    for _ in few(random):
        if not changed:
            break
        at, other = random.randrange(len(changed)), random.randrange(len(changed))
        match random.randrange(7):
            case 0:
                del changed[at]
            case 1:
                changed.insert(other, changed[at])
            case 2:
                changed[at], changed[other] = changed[other], changed[at]
            case _:
                changed[at] = change(changed[at])
    return changed


def changed_text(random: Random, text: str, words: Sequence[str]) -> str:
    at = random.randrange(len(text) + 1)
    word = random.choice([*words, ""]) * random.choice([1] * 12 + [2, 40, 5000])
    return text[:at] + word + text[at + random.choice([0, 0, 1, 3]) :]


def changed_array(random: Random, x: np.ndarray) -> np.ndarray:
    """Another shape, or some extreme values."""
    shape = list(x.shape)
    match random.randrange(5):
        case 0:
            return x.T
        case 1:
            shape = changed_list(random, shape or [1], lambda _: 1)
        case 2 | 3 if shape:
            at = random.randrange(len(shape))
            shape[at] = random.choice([0, 1, 2, 3, shape[at] + 1, shape[at] // 2, 4 * shape[at]])
        case _:
            extremes = [0, -1, 1e-45, 127, -128, 1e19, 3e38, -(2**31), np.inf, np.nan]
            x = x.copy()
            with np.errstate(all="ignore"):
                value = np.array(random.choice(extremes), float).astype(x.dtype)
            x.flat[random.randrange(x.size + 1) :: random.choice([1, x.size + 1])] = value
    return np.resize(x, shape) if np.prod(shape, dtype=float) < 1e6 else x


def changed_tree(random: Random, tree: Any, words: Sequence[str] = ()) -> Any:
    """Most changes keep a value's type, and `words` stand in for strings."""
    root = [copy.deepcopy(tree)]
    for _ in few(random):
        parent, key = random.choice(list(_places(root)))
        value, chance = parent[key], random.random()
        if chance < 0.06 and parent is not root:
            del parent[key]
        elif chance < 0.12 and isinstance(parent, dict):
            parent[changed_text(random, str(key), [*"./_01", *words])] = value
            if random.random() < 0.5:
                del parent[key]
        elif chance < 0.25 or value is None:
            parent[key] = copy.deepcopy(random.choice(_STRANGERS))
        elif isinstance(value, bool):
            parent[key] = not value
        elif isinstance(value, int):
            parent[key] = changed_number(random, value)
        elif isinstance(value, float):
            parent[key] = value * random.choice([-1, 0, 1e-30, 0.5, 2, 1e3, 1e30])
        elif isinstance(value, str):
            parent[key] = random.choice([*words, changed_text(random, value, "/._0x")])
        elif isinstance(value, np.ndarray):
            parent[key] = changed_array(random, value)
        elif isinstance(value, list):
            parent[key] = changed_list(random, value, copy.deepcopy) * random.choice([1, 1, 2, 8])
    return root[0]


def _places(node: Any) -> Iterator[tuple[Any, Any]]:
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 40)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])
