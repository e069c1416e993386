import jax
import numpy as np
import pytest

from jaxnerv.format import records
from jaxnerv.format.quantise import quantise, span_grid
from jaxnerv.learn.constraints import round_through
from jaxnerv.methods.weights.prune import magnitude_mask


def kernel(seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(0.3, 1, (3, 3, 20, 6)) * [1e-3, 0.1, 1, 1, 5, 0]
    return (values * (rng.random(values.shape) < 0.7)).astype(np.float32)


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("bits", range(2, 17))
def test_error_is_half_of_equation_4s_step_and_zeros_stay(bits, per_channel):
    values = kernel(bits)
    tensor = quantise(values, span_grid(values, bits=bits, per_channel=per_channel))
    (stored,) = records.unpack(records.pack([tensor]), [values.shape])
    axes = (0, 1, 2) if per_channel else None
    step = np.ptp(values, axes) / (2**bits - 1)
    assert np.all(np.abs(stored.values() - values) <= 0.51 * step)
    assert np.all(np.ptp(stored.levels, axes) < 2**bits)
    assert not stored.values()[values == 0].any()
    np.testing.assert_array_equal(stored.values(), tensor.levels * tensor.step.astype(np.float64))


@pytest.mark.parametrize("values", [0.0, -2.5, [7.0, 7.0], [[1e-42, 0]], [[100.0], [101.0]]])
def test_scalars_constants_and_tiny_values_are_stored(values):
    values = np.array(values, np.float32)
    tensor = quantise(values, span_grid(values, bits=12, per_channel=True))
    (stored,) = records.unpack(records.pack([tensor]), [values.shape])
    assert stored.values().shape == values.shape
    np.testing.assert_allclose(stored.values(), values, rtol=1e-3, atol=1e-30)


def test_training_sees_the_stored_values_with_a_straight_gradient():
    grid, drifted = span_grid(kernel(), bits=3, per_channel=True), 1.5 * kernel(1)
    seen, slope = jax.jvp(lambda x: round_through(x, grid), [drifted], [np.ones_like(drifted)])
    np.testing.assert_array_equal(seen, quantise(drifted, grid).values())
    assert np.all(slope == 1)


def test_pruning_ranks_all_kernels_together_and_spares_biases():
    weights = {
        "a": {"bias": np.array([0.01]), "kernel": np.array([[0.1, -0.2], [0.3, -9.0]])},
        "b": {"kernel": np.array([[-0.25, 4.0, 5.0, 6.0]])},
    }
    mask = jax.tree.map(np.ndarray.tolist, magnitude_mask(weights, sparsity=0.5))
    assert mask == {
        "a": {"bias": [True], "kernel": [[False, False], [False, True]]},
        "b": {"kernel": [[False, True, True, True]]},
    }


def test_ties_do_not_change_how_many_are_pruned():
    assert magnitude_mask([np.ones((10, 10))], sparsity=0.37)[0].sum() == 63
