import math
import random

import pytest

from jaxnerv.format.range_coder import BitReader, BitWriter
from tests.codec.reference_predictive import Side

LARGEST = 2**24 - 2


def script(seed, length):
    """Each (method, arguments, value)."""
    draw = random.Random(seed)
    for _ in range(length):
        context, size = draw.randrange(3), min(draw.getrandbits(draw.randint(1, 25)), LARGEST)
        yield draw.choice(
            [
                ("bit", [("bit", context)], int(draw.random() < [0.5, 0.02, 0.999][context])),
                ("choice", [("choice", context), 1 + 3 * context], draw.randint(0, 3 * context)),
                ("unsigned", [("unsigned", context)], size),
                ("signed", [("signed", context)], draw.choice([-size - 1, 0, size + 1])),
            ]
        )


def written(steps):
    writer = BitWriter()
    for method, arguments, value in steps:
        assert getattr(writer, method)(*arguments, value) == value
    return writer.finish()


def read(reader, steps):
    return [getattr(reader, method)(*arguments) for method, arguments, _ in steps]


def test_both_readers_give_back_what_was_written():
    for seed in range(200):
        steps = list(script(seed, seed))
        data, values = written(steps), [value for *_, value in steps]
        reader = BitReader(data)
        assert read(reader, steps) == values
        reader.finish()
        assert read(Side(data), steps) == values


def test_skewed_bits_cost_about_their_entropy():
    draw = random.Random(0)
    steps = [("bit", ["x"], int(draw.random() < 0.05)) for _ in range(20_000)]
    entropy = -sum(math.log2(0.05 if value else 0.95) for *_, value in steps) / 8
    assert entropy < len(written(steps)) < 1.05 * entropy


@pytest.mark.parametrize("data", [b"", b"\xff" * 4])
def test_a_start_that_no_writer_makes_is_refused(data):
    with pytest.raises(ValueError, match="side information"):
        BitReader(data)


@pytest.mark.parametrize("data", [b"\0\0", b"\xff\xff"])
def test_a_byte_holds_a_bounded_number_of_decisions(data):
    reader = BitReader(data)
    with pytest.raises(ValueError, match="cut short"):
        read(reader, [("bit", ["x"], None)] * 8000 * len(data))


def test_bytes_to_spare_are_refused():
    steps = list(script(0, 20))
    read(reader := BitReader(written(steps) + b"\0"), steps)
    with pytest.raises(ValueError, match="to spare"):
        reader.finish()
