"""Each entropy coder gives back what it was given."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from jaxnerv.format import entropy, rans, records, sparse_records
from jaxnerv.format.quantise import Quantised, up_to_bfloat16
from jaxnerv.format.range_coder import BitReader, BitWriter

LEVELS = st.integers(-3, 3) | st.integers(-entropy.LARGEST, entropy.LARGEST)
CONTEXTS = st.sampled_from("abc")
SYNTAX = st.one_of(
    st.tuples(st.just("bit"), CONTEXTS, st.integers(0, 1)),
    st.integers(1, 9).flatmap(
        lambda count: st.tuples(
            st.just("choice"), CONTEXTS, st.just(count), st.integers(0, count - 1)
        )
    ),
    st.tuples(st.just("unsigned"), CONTEXTS, st.integers(0, 2**24 - 2)),
    st.tuples(st.just("signed"), CONTEXTS, st.integers(1 - 2**24, 2**24 - 1)),
)


@st.composite
def tensors(draw):
    levels = draw(arrays(np.int32, array_shapes(max_dims=4, max_side=6), elements=LEVELS))
    channels = levels.shape[-1:] if levels.ndim == 4 else ()
    steps = draw(arrays(np.float64, channels, elements=st.floats(2.0**-100, 2.0**100)))
    return Quantised(levels, np.asarray(up_to_bfloat16(steps), np.float32))


@given(arrays(np.int32, st.integers(1, 3000), elements=LEVELS))
def test_the_histogram_coder(values):
    decoded = entropy.decode(entropy.encode(values), count=len(values))
    np.testing.assert_array_equal(decoded, values)


@given(st.data(), st.integers(1, 9), st.integers(1, 300))
def test_rans_with_any_tables_lanes_and_runs(data, lanes, count):
    weights = data.draw(arrays(np.uint8, array_shapes(min_dims=2, max_dims=2, max_side=5)))
    weights[~weights.any(1), 0] = 1
    frequencies = np.array([entropy.frequencies_of(row) for row in weights])
    random = np.random.default_rng(data.draw(st.integers(0, 99)))
    tables = random.integers(len(weights), size=count)
    symbols = np.array([random.choice(np.flatnonzero(weights[x])) for x in tables])
    cargo = data.draw(st.binary(max_size=rans.CARRIED_BYTES * lanes))
    coded = rans.encode(symbols, frequencies, lanes=lanes, tables=tables, cargo=cargo)

    decoder = rans.Decoder(coded + b"what follows", frequencies)
    cuts = sorted(data.draw(st.lists(st.integers(0, count), max_size=4)))
    runs = [decoder.read(run) for run in np.split(tables, cuts)]
    np.testing.assert_array_equal(np.concatenate(runs), symbols)
    assert decoder.finish() == (cargo.ljust(rans.CARRIED_BYTES * lanes, b"\0"), len(coded))


@given(st.lists(st.tuples(SYNTAX, st.sampled_from([1, 1, 60])), max_size=20))
def test_the_range_coder(runs):
    values, writer = [value for value, repeats in runs for _ in range(repeats)], BitWriter()
    for method, *arguments in values:
        getattr(writer, method)(*arguments)
    reader = BitReader(writer.finish())
    read = [getattr(reader, method)(*arguments) for method, *arguments, _ in values]
    assert read == [value for *_, value in values]
    reader.finish()


@given(st.sampled_from([records, sparse_records]), st.lists(tensors(), min_size=1, max_size=3))
def test_a_segments_tensors(coder, stored):
    found = coder.unpack(coder.pack(stored), [x.levels.shape for x in stored])
    for first, second in zip(found, stored, strict=True):
        np.testing.assert_array_equal(first.values(), second.values(), strict=True)
