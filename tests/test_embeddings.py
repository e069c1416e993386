"""CNeRV's equations 5 and 6, against plain NumPy."""

import itertools

import numpy as np
import pytest

from jaxnerv.embeddings import linear_cka, neighbour_distance, uniformity

RNG = np.random.default_rng(0)
WALK = 1 + RNG.normal(size=(9, 2, 3, 4)).cumsum(0)
OTHER = np.tanh(WALK.reshape(9, -1) @ RNG.normal(size=(24, 5))) + 2


def potential(pairs):
    """Equation 5 with t = 2, and the sign of table 21."""
    gaps = [a / np.linalg.norm(a) - b / np.linalg.norm(b) for a, b in pairs]
    return -np.log(np.mean([np.exp(-2 * np.sum(gap**2)) for gap in gaps]))


def hsic(k, m):
    count = len(k)
    centring = np.eye(count) - 1 / count
    return np.trace(k @ centring @ m @ centring) / (count - 1) ** 2


def test_uniformity_is_over_distinct_pairs():
    assert uniformity(WALK) == pytest.approx(potential(itertools.permutations(WALK, 2)), abs=1e-5)


def test_neighbour_distance_is_over_consecutive_pairs():
    assert neighbour_distance(WALK) == pytest.approx(potential(itertools.pairwise(WALK)), abs=1e-5)


@pytest.mark.parametrize("measure", [uniformity, neighbour_distance])
def test_equal_directions_give_0_and_orthogonal_ones_4(measure):
    assert measure(np.outer([1, 2, 3, 4], [3, 1, 2, 5])) == pytest.approx(0, abs=1e-5)
    assert measure(np.diag([1, 2, 3, 4])) == pytest.approx(4, abs=1e-5)


def test_cka_is_normalised_hsic():
    k, m = (x @ x.T for x in (WALK.reshape(9, -1), OTHER))
    expected = hsic(k, m) / np.sqrt(hsic(k, k) * hsic(m, m))
    assert 0.1 < expected < 0.9
    assert linear_cka(WALK, OTHER) == pytest.approx(expected, abs=1e-5)


def test_cka_ignores_rotation_scale_and_offset():
    rotation = np.linalg.qr(OTHER[:5]).Q
    assert linear_cka(OTHER, 3 * OTHER @ rotation + 7) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("shape", [(5,), (1, 5)])
@pytest.mark.parametrize("measure", [uniformity, neighbour_distance, lambda x: linear_cka(x, x)])
def test_refuses_fewer_than_two_rows(measure, shape):
    with pytest.raises(ValueError, match="two or more rows"):
        measure(np.ones(shape))
