"""A binary range coder that learns each context's odds as it goes.

Writer and reader have the same methods, which take the value if it is known and return it. So one
function describes a piece of syntax for both.
"""

import abc
from collections import defaultdict
from collections.abc import Hashable

_ONE = 1 << 16
_LEAST_RANGE = 1 << 24
_MEMORY = 48  # decisions, after which a context's odds settle no further
_LONGEST_PREFIX = 24
_SPARE_BYTES = 3  # zeros, which the reader looks ahead into and the writer leaves out


def _even_odds() -> list[int]:
    """The chance of a one, and by how much the next decision's pull on it is divided."""
    return [_ONE // 2, 2]


class BitCoder(abc.ABC):
    def __init__(self) -> None:
        self._odds: dict[Hashable, list[int]] = defaultdict(_even_odds)
        self._choices: dict[Hashable, list[list[int]]] = defaultdict(list)
        self._range = (1 << 32) - 1

    def bit(self, context: Hashable, value: int = 0) -> int:
        return self._learnt(self._odds[context], value)

    def choice(self, context: Hashable, count: int, value: int = 0) -> int:
        """One of `count` values, of which the first are the quickest to code."""
        odds = self._choices[context]
        for found in range(count - 1):
            if found == len(odds):
                odds.append(_even_odds())
            if not self._learnt(odds[found], value > found):
                return found
        return count - 1

    def unsigned(self, context: Hashable, value: int = 0) -> int:
        """An exponential Golomb code."""
        length = self.choice(context, _LONGEST_PREFIX, (value + 1).bit_length() - 1)
        found = 1
        for place in range(length - 1, -1, -1):
            found = 2 * found + self._code(self._range >> 1, (value + 1) >> place & 1)
        return found - 1

    def signed(self, context: Hashable, value: int = 0) -> int:
        if not self.bit((context, "nonzero"), value != 0):
            return 0
        is_negative = self._code(self._range >> 1, value < 0)
        return (1 - 2 * is_negative) * (1 + self.unsigned(context, abs(value) - 1))

    def _learnt(self, odds: list[int], value: int) -> int:
        chance, seen = odds
        value = self._code((self._range >> 16) * chance, value)
        odds[0] = chance + (_ONE - chance) // seen if value else chance - chance // seen
        if seen < _MEMORY:
            odds[1] = seen + 1
        return value

    @abc.abstractmethod
    def _code(self, split: int, value: int) -> int:
        """A one takes the range below `split`, and a zero the rest."""


class BitWriter(BitCoder):
    def __init__(self) -> None:
        super().__init__()
        self._low, self._bytes = 0, bytearray()

    def __len__(self) -> int:
        return len(self._bytes)

    def finish(self) -> bytes:
        self._advance(-self._low % _LEAST_RANGE)
        return bytes(self._bytes) + bytes([self._low >> 24])

    def _code(self, split: int, value: int) -> int:
        if value:
            self._range = split
        else:
            self._range -= split
            self._advance(split)
        while self._range < _LEAST_RANGE:
            self._bytes.append(self._low >> 24)
            self._low, self._range = self._low % _LEAST_RANGE << 8, self._range << 8
        return 1 if value else 0

    def _advance(self, distance: int) -> None:
        carry, self._low = divmod(self._low + distance, 1 << 32)
        place = len(self._bytes)
        while carry:
            place -= 1
            carry, self._bytes[place] = divmod(self._bytes[place] + 1, 256)


class BitReader(BitCoder):
    """Raises ValueError if asked for more than the bytes hold."""

    def __init__(self, data: bytes) -> None:
        super().__init__()
        if not data:
            raise ValueError("its side information is cut short")
        self._bytes, self._place = data + bytes(_SPARE_BYTES), 4
        self._offset = int.from_bytes(self._bytes[:4], "big")
        if self._offset >= self._range:
            raise ValueError("its side information is not valid")

    def finish(self) -> None:
        """Raises ValueError unless all the bytes have been read."""
        if self._place != len(self._bytes):
            raise ValueError("its side information has bytes to spare")

    def _code(self, split: int, value: int) -> int:
        if self._offset < split:
            value, self._range = 1, split
        else:
            value, self._range, self._offset = 0, self._range - split, self._offset - split
        while self._range < _LEAST_RANGE:
            if self._place == len(self._bytes):
                raise ValueError("its side information is cut short")
            self._offset = self._offset << 8 | self._bytes[self._place]
            self._range, self._place = self._range << 8, self._place + 1
        return value
