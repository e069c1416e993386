import contextlib

import numpy as np
import pytest
from scipy import stats

from jaxnerv.format import entropy
from tests.codec import reference_decoder

SOURCES = {
    "gaussian": lambda rng, n: rng.normal(0, 20, n),
    "wide gaussian": lambda rng, n: rng.normal(0, 6000, n),
    "pruned": lambda rng, n: rng.laplace(0, 9, n) * (rng.random(n) < 0.6),
    "sparse": lambda rng, n: rng.normal(0, 3, n) * (rng.random(n) < 0.05),
    "skewed": lambda rng, n: rng.geometric(0.1, n) - 1,
    "uniform bytes": lambda rng, n: rng.integers(0, 256, n),
    "ragged": lambda rng, n: rng.choice(300, n, p=rng.dirichlet(np.full(300, 0.2))) - 100,
}


def random_levels(rng):
    count, scale = int(2 ** rng.uniform(0, 12)), 2 ** rng.uniform(-3, 17)
    values = rng.laplace(rng.choice([0, 5 * scale, -5 * scale]), scale, count)
    values *= rng.random(count) < rng.choice([0.02, 0.5, 1])
    return np.clip(np.rint(values), -65535, 65535).astype(np.int32)


@pytest.mark.parametrize("name", SOURCES)
def test_a_million_symbols_come_within_a_percent_of_their_entropy(name):
    values = np.rint(SOURCES[name](np.random.default_rng(0), 10**6)).astype(np.int32)
    bits = values.size * stats.entropy(np.unique(values, return_counts=True)[1], base=2)
    data = entropy.encode(values)
    assert bits <= 8 * len(data) <= 1.01 * bits
    np.testing.assert_array_equal(entropy.decode(data, count=values.size), values)


def test_any_levels_come_back_from_both_decoders_at_the_predicted_size():
    rng = np.random.default_rng(1)
    edges = [[0], [65535], [-65535, 65535], [7] * 20000, [0] * 16384, [0] * 16384 + [1]]
    for values in [*map(np.array, edges), *(random_levels(rng) for _ in range(150))]:
        data = entropy.encode(values)
        np.testing.assert_array_equal(entropy.decode(data, count=len(values)), values)
        assert reference_decoder.levels(data, len(values)) == values.tolist()
        assert entropy.coded_size(values) == pytest.approx(len(data), abs=5)


def test_mutated_bytes_give_values_in_range_or_a_value_error():
    rng, refused = np.random.default_rng(2), 0
    for _ in range(600):
        values = random_levels(rng)[:200]
        data = bytearray(entropy.encode(values))
        data[min(rng.geometric(0.08), len(data)) - 1] ^= rng.integers(1, 256)
        refused += 1
        with contextlib.suppress(ValueError):
            decoded = entropy.decode(bytes(data), count=len(values))
            refused -= 1
            assert decoded.shape == values.shape
            assert np.abs(decoded).max() <= 65536
    assert refused > 300


def test_every_truncation_and_extension_is_refused():
    values = np.random.default_rng(3).integers(-900, 900, 60)
    data = entropy.encode(values)
    for damaged in [data[:length] for length in range(len(data))] + [data + b"\0"]:
        with pytest.raises(ValueError):
            entropy.decode(damaged, count=len(values))


def test_values_beyond_sixteen_bits_are_not_wrapped():
    with pytest.raises(ValueError, match="65536"):
        entropy.encode(np.array([3, -65536]))
