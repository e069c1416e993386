import types

import jax
import numpy as np
import pytest

from jaxnerv.fit import training as fitting
from jaxnerv.fit.budget import LEAST_TIMED_STEPS
from jaxnerv.fit.rendering import frame_of
from jaxnerv.fit.training import Budget, fit_frames
from jaxnerv.format import records
from jaxnerv.learn.recipes import FROM_RANDOM, Recipe
from jaxnerv.methods.options import Compression
from jaxnerv.methods.weights.compression import Compressor
from tests.codec.fixtures import LinearConfig, psnr, waves

pytestmark = pytest.mark.optimised

CONFIG, FRAMES = LinearConfig(size=(13, 11)), waves()


def fit(steps=300, *, budget=None, **options):
    budget = budget or Budget(steps=steps)
    key = jax.random.key(0)
    return fit_frames(key, CONFIG, FRAMES, budget=budget, recipe=FROM_RANDOM, **options)


def quality(fitted):
    weights, codes = fitted.stored()
    return psnr(np.stack([frame_of(CONFIG, weights, codes, x) for x in range(6)]), FRAMES)


def test_it_takes_exactly_the_steps_and_learns_without_a_notice(caplog):
    seen = []
    # The mean runs from 32 dB to 67 with the rounding, since log MSE can make one frame exact.
    assert quality(fit(observe=seen.append)) > 30 > quality(fit(1))
    assert (seen[-1].steps, seen[-1].done) == (300, pytest.approx(1))
    assert not caplog.records


def test_each_epoch_shows_every_frame_once(monkeypatch):
    orders, steps = [], fitting._steps

    def spy(*arguments):
        orders.extend(arguments[5][: arguments[-1]].tolist())
        return steps(*arguments)

    monkeypatch.setattr(fitting, "_steps", spy)
    fit(300)
    epochs = np.reshape(orders, (50, 6))
    assert np.all(np.sort(epochs) == np.arange(6))
    assert len(np.unique(epochs, axis=0)) > 30


def test_one_program_serves_every_budget_and_stage():
    fit(2)
    before = fitting._steps._cache_size()
    fit(150, stages=Compressor(Compression(prune=0.3, bits=4, per_channel=True)).stages())
    assert fitting._steps._cache_size() == before


def test_going_on_from_any_point_gives_the_same_bytes():
    seen, stages = [], Compressor(Compression(prune=0.2)).stages()
    whole = records.pack(fit(stages=stages, observe=seen.append).quantised())
    assert {point.stages for point in seen} == {0, 1, 2}
    for point in seen:
        assert records.pack(fit(stages=stages, start=point).quantised()) == whole


def test_fine_tuning_wins_back_what_pruning_cost():
    pruning, whole = Compression(prune=0.6, bits=16, qat=0), fit()
    tuned = fit(stages=Compressor(pruning).stages())
    assert np.mean(tuned.stored()[0]["basis"]["kernel"] == 0) == pytest.approx(0.6, abs=0.005)
    assert (
        quality(tuned) > quality(whole._replace(constraints=Compressor(pruning).pruned(whole))) + 5
    )


def test_training_for_the_grid_beats_rounding_afterwards():
    aware, blind = (
        fit(stages=Compressor(Compression(bits=3, code_bits=8, qat=x)).stages()) for x in (0.5, 0)
    )
    assert len(np.unique(aware.stored()[0]["basis"]["kernel"])) <= 8
    assert quality(aware) > quality(blind) + 0.5


@pytest.mark.parametrize(("share", "expected"), [(1, 1000), (0.25, 250)])
def test_a_deadline_is_met_with_the_whole_schedule(monkeypatch, share, expected):
    clock, steps, seen = types.SimpleNamespace(now=0.0), fitting._steps, []

    def ticking(*arguments):
        clock.now += 0.01 * arguments[-1] if arguments[-1] else 7  # the empty call compiles
        return steps(*arguments)

    monkeypatch.setattr(fitting, "_steps", ticking)
    monkeypatch.setattr(
        "jaxnerv.fit.budget.time", types.SimpleNamespace(monotonic=lambda: clock.now)
    )
    fit(budget=Budget(deadline=17, time_share=share), observe=seen.append)
    assert seen[-1].steps == pytest.approx(expected, abs=3)
    assert all(x.done == pytest.approx(x.steps / expected, abs=0.02) for x in seen)


def test_a_missed_deadline_still_trains_a_little():
    seen = []
    fit(budget=Budget(deadline=-1), observe=seen.append)
    assert seen[-1].steps == LEAST_TIMED_STEPS


@pytest.mark.parametrize(
    ("rate", "notice"), [(30.0, "collapsed"), (np.nan, "finite"), (1e30, "finite")]
)
def test_the_best_weights_survive_a_late_disaster(monkeypatch, caplog, rate, notice):
    sound = Recipe.rate_at
    monkeypatch.setattr(Recipe, "rate_at", lambda x, at: np.where(at < 0.9, sound(x, at), rate))
    seen = []
    fitted = fit(600, observe=seen.append)
    before = [x for x in seen if x.done < 0.9][-1]
    assert before.best_error < seen[0].best_error / 4
    jax.tree.map(np.testing.assert_array_equal, fitted.params, before.best_params)
    assert [notice in record.getMessage() for record in caplog.records] == [True]


def test_a_budget_must_end():
    with pytest.raises(ValueError, match="steps or a deadline"):
        Budget()
