"""Numbers of any length: seven bits a byte, lowest first. The eighth says that more follow."""

from collections.abc import Callable


def varint(value: int) -> bytes:
    groups = bytearray()
    while value >= 0x80:
        groups.append(0x80 | value & 0x7F)
        value >>= 7
    return bytes([*groups, value])


def read_varint(take_byte: Callable[[], bytes], longest: int) -> int:
    """Raises ValueError if it is cut short, or has more than `longest` bytes."""
    value = 0
    for place in range(longest):
        if not (byte := take_byte()):
            raise ValueError("a number is cut short")
        value |= (byte[0] & 0x7F) << 7 * place
        if byte[0] < 0x80:
            return value
    raise ValueError("a number is too long")
