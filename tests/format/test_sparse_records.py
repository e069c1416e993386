import numpy as np
import pytest

from jaxnerv.format import records, sparse_records
from jaxnerv.format.quantise import Quantised
from tests.codec.reference_grid import sparse_tensors


def clustered(shape, *, scale=1.5, seed=0):
    """Laplace values in one moving corner, and zeros elsewhere."""
    t, y, x, _ = np.ogrid[tuple(map(slice, shape))]
    is_active = (y < shape[1] / 3) & (abs(x - t - shape[2] / 3) < shape[2] / 6)
    return np.rint(np.random.default_rng(seed).laplace(0, scale, shape) * is_active)


def tensors_of(*arrays):
    return [
        Quantised(np.int32(x), np.float32(2.0 ** -np.arange(x.shape[3]) if x.ndim == 4 else 0.5))
        for x in arrays
    ]


EXTREMES = np.array([0, 1, -1, 3, -4, 5, 7, -8, 49151, 49152, 65535, -65535])
CASES = {
    "sparse": [clustered((5, 13, 18, 3)), clustered((1, 1, 1, 2)), np.arange(-6, 6).reshape(3, 4)],
    "zeros": [np.zeros((3, 5, 4, 2)), np.zeros(7)],
    "extremes": [np.resize(EXTREMES, (2, 3, 5, 4)), EXTREMES],
    "unused channel": [clustered((2, 9, 9, 3), scale=40) * [1, 0, 1]],
    "one value": [np.pad([[[[-2]]]], [(1, 2), (6, 3), (4, 0), (1, 0)])],
    "many lanes": [np.rint(np.random.default_rng(0).normal(0, 300, (2, 8, 9, 6)))],
}


@pytest.mark.parametrize("arrays", CASES.values(), ids=CASES)
def test_both_decoders_get_the_values_back(arrays):
    tensors, shapes = tensors_of(*arrays), [x.shape for x in arrays]
    data = sparse_records.pack(tensors)
    found = zip(sparse_records.unpack(data, shapes), sparse_tensors(shapes, data), strict=True)
    for tensor, (ours, theirs) in zip(tensors, found, strict=True):
        np.testing.assert_array_equal(ours.values(), tensor.values())
        np.testing.assert_array_equal(theirs, tensor.values())


def test_neighbours_save_bytes_and_the_estimate_is_close():
    levels = clustered((12, 48, 60, 6))
    size = len(sparse_records.pack(tensors_of(levels)))
    counts = np.unique(levels[clustered(levels.shape, scale=1e9) != 0], return_counts=True)[1]
    knowing_where = -counts @ np.log2(counts / counts.sum()) / 8
    assert knowing_where < size < 1.25 * knowing_where
    assert size < 0.6 * len(records.pack(tensors_of(levels)))
    assert sparse_records.packed_size(tensors_of(levels)) == pytest.approx(size, rel=0.01)


def test_a_few_bytes_cannot_claim_endless_non_zeros():
    data = sparse_records.pack(tensors_of(np.ones((1, 40, 40, 1))))
    with pytest.raises(ValueError, match="too short"):
        sparse_records.unpack(data, [(1, 400, 400, 1)])


def test_damage_gives_a_value_error_or_other_values():
    arrays = CASES["sparse"]
    data, shapes = sparse_records.pack(tensors_of(*arrays)), [x.shape for x in arrays]
    for damaged in [data[:cut] for cut in range(0, len(data), 7)] + [data + b"\0"]:
        with pytest.raises(ValueError):
            sparse_records.unpack(damaged, shapes)
    refused = 0
    for at in range(0, len(data), 2):
        try:
            sparse_records.unpack(data[:at] + bytes([data[at] ^ 0xA5]) + data[at + 1 :], shapes)
        except ValueError:
            refused += 1
    assert refused > len(data) / 4
