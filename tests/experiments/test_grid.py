import jax
import numpy as np

from experiments.assets import grid_meta_learning
from jaxnerv.models import GridConfig
from jaxnerv.models.grid import STILL
from tests.codec.fixtures import waves

CONFIG = GridConfig(
    size=(13, 11),
    frames=12,
    cells=(8, 4),
    periods=(STILL, STILL),
    channels=(3, 2),
    flow_cells=(8,),
    flow_periods=(4,),
    widths=(4,),
    hidden=4,
)


def test_meta_learning_moves_the_decoder_and_raises_rates_that_are_too_low():
    still = waves(1).repeat(12, 0)
    first = CONFIG.first_decoder(np.random.default_rng(0).standard_normal)
    rng = np.random.default_rng(0)
    start = grid_meta_learning.learn_decoder(CONFIG, lambda: still, rng, steps=400)
    moves = jax.tree.leaves(jax.tree.map(lambda x, y: np.abs(x - y).max(), start.decoder, first))
    assert 0 < min(moves) <= max(moves) < 1
    timid = start._replace(log_rates=start.log_rates - 3)
    learned = grid_meta_learning.learn_rates(CONFIG, timid, lambda: still, rng, steps=20)
    assert np.all((learned.log_rates - timid.log_rates)[:5] > 0.1)
