import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxnerv.layers.cpu.taps import filter_cells

RNG = np.random.default_rng(0)
CELLS, TAPS = RNG.normal(size=(3, 2, 7, 15)).astype("f4"), RNG.normal(size=(3, 2, 4)).astype("f4")


@pytest.mark.parametrize(("axis", "step"), [(-2, 1), (-1, 3)])
def test_each_cell_is_correlated_with_its_own_taps(axis, step):
    @jax.jit
    def filtered(cells, taps):
        return filter_cells(cells, taps, axis=axis, step=step)

    spread = np.kron(TAPS[1, 0], np.eye(step)[0])[: 3 * step + 1]
    expected = np.apply_along_axis(np.correlate, axis, CELLS[1, 0], spread)
    np.testing.assert_allclose(filtered(CELLS, TAPS)[1, 0], expected, atol=1e-5)
    mapped = jax.vmap(filtered, (1, None))(CELLS, TAPS[:, 0])
    np.testing.assert_allclose(mapped[0, 1], expected, atol=1e-5)
    check_grads(filtered, (CELLS, TAPS), order=2, modes=["rev"], eps=0.01, atol=1e-3, rtol=1e-3)
