import itertools

import jax
import numpy as np
import pytest

from jaxnerv.models import GeneralConfig
from jaxnerv.models.general import SideInformation
from jaxnerv.models.importance import choose_depths
from tests.layers.test_motion import plain_compensation


def as_picture(cells):
    rows, columns, _ = cells.shape
    return cells.reshape(rows, columns, 8, 8, 3).swapaxes(1, 2).reshape(8 * rows, 8 * columns, 3)


def as_cells(picture):
    height, width, _ = picture.shape
    return picture.reshape(height // 8, 8, width // 8, 8, 3).swapaxes(1, 2)


def plain_frame(params, side, index):
    weights, grids = params["decoder"], params["grids"]

    def synthesis(grid, depths, basis):
        return as_picture(grid * (np.arange(len(basis)) < depths[..., None]) @ basis / 16)

    key = synthesis(grids["key"], side.key_depths[index], weights["key_basis"])
    moved = plain_compensation(key, side.motion[index]) * side.key_gain[index]
    replaced = as_cells(moved).reshape(*side.depths.shape[1:], 192) @ weights["basis"].T / 16
    own = grids["frames"][index] - replaced
    picture = moved + synthesis(own, 3 + side.depths[index], weights["basis"])
    seams = as_cells(picture[4:-4, 4:-4])
    seams = (seams - seams.mean((2, 3), keepdims=True)).reshape(*seams.shape[:2], 192)
    picture[4:-4, 4:-4] += as_picture(
        np.maximum(seams @ weights["expand"], 0) @ weights["contract"]
    )
    return picture + 0.5


# XLA's CPU backend has summed large arrays wrongly where it summed small ones rightly.
@pytest.mark.parametrize("size", [(21, 13), (20, 3), (1280, 720)])
def test_the_model_draws_what_numpy_does(size):
    config, rng = GeneralConfig(size=size, frames=2), np.random.default_rng(0)
    params = jax.tree.map(
        lambda x: rng.normal(size=x.shape).astype("f4") / 8, config.weight_shapes()
    )
    shape = (2, *config.cells)
    side = SideInformation(
        np.arange(2),
        4 * rng.normal(size=(*shape, 2)).astype("f4"),
        rng.integers(78, size=shape),
        np.broadcast_to(rng.integers(97, size=shape[1:]), shape),
        np.float32([0.7, 0.5]),
    )
    drawn = jax.jit(config.build().apply)({"params": params}, side)
    expected = plain_frame(params, side, 1)[: size[1], : size[0]]
    assert expected.std() > 0.005
    np.testing.assert_allclose(drawn[1], expected, atol=1e-5)


@pytest.mark.parametrize("budget", [0, 3, 7, 11, 99])
def test_no_other_depths_of_that_total_hold_more_energy(budget):
    rng = np.random.default_rng(budget)
    grids = [rng.normal(size=shape).astype("f4") for shape in [(2, 4), (1, 2, 3)]]
    cells = [*grids[0], *grids[1][0]]
    depths = np.concatenate([x.ravel() for x in jax.jit(choose_depths)(grids, budget)])

    def energy(depths):
        return sum(np.sum(cell[:depth] ** 2) for cell, depth in zip(cells, depths, strict=True))

    others = itertools.product(*(range(len(cell) + 1) for cell in cells))
    assert min(budget, 14) - 4 < depths.sum() <= budget
    assert energy(depths) >= max(energy(x) for x in others if sum(x) <= depths.sum()) - 1e-5
