"""The predictive method's search for a quality or a size, on made-up curves."""

import math

import numpy as np
import pytest

from jaxnerv.methods.predictive.rate_control import Aim, Outcome, search

PIXELS = 10**6
# Each gives the size and the PSNR from the logarithm of worth, which is 0 at 5e-5.
CURVES = {
    "usual": lambda x: (20_000 * math.exp(0.55 * x), 35 + 2.4 * x),
    "easy": lambda x: (900 * math.exp(0.4 * x), 48 + 2.4 * x),
    "busy": lambda x: (200_000 * math.exp(0.9 * x), 24 + 4.3 * x),
    "noise": lambda x: (
        40 + 3e5 * np.logaddexp(0, 3 * x + 6),
        11 + 1.5 * np.logaddexp(0, 3 * x + 6),
    ),
    "bumpy": lambda x: (
        15_000 * math.exp(0.6 * x + 0.01 * math.sin(50 * x)),
        35 + 2.9 * x + 0.2 * math.sin(70 * x),
    ),
}
each_curve = pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)


def run(aim, curve, **options):
    """The outcome, every one that was tried, and the worth to try next."""
    tried = []

    def encode(worth):
        size, psnrs = curve(math.log(worth / 5e-5))
        tried.append(Outcome(b"%d" % len(tried), size, np.atleast_1d(psnrs)))
        return tried[-1]

    outcome, worth = search(aim, encode, aim.first_guess(PIXELS), **options)
    return outcome, tried, worth


@each_curve
def test_a_quality_is_met_in_a_few_passes(curve):
    for quality in range(25, 46):
        outcome, tried, _ = run(Aim(quality=quality), curve)
        assert outcome.psnrs[0] == pytest.approx(quality, abs=0.5)
        assert len(tried) <= 5


@each_curve
def test_a_size_is_met(curve):
    for size in np.geomspace(500, 30_000, 20):
        assert run(Aim(size=size), curve)[0].size == pytest.approx(size, rel=0.03)


@each_curve
def test_a_limit_is_never_passed_and_costs_only_what_it_must(curve):
    needed = run(Aim(quality=38), curve)[0].size
    for limit in needed * np.geomspace(0.1, 3, 60):
        outcome = run(Aim(38, limit), curve)[0]
        assert outcome.size <= limit
        assert outcome.psnrs[0] < 38.5
        assert outcome.psnrs[0] > 37.5 or outcome.size > 0.865 * limit


def test_a_limit_that_only_the_coarsest_pictures_meet_is_found():
    assert run(Aim(38, 20_000), lambda x: (20_010 + x, 38 + x / 100))[0].size <= 20_000


def test_a_good_guess_takes_one_pass():
    assert len(run(Aim(quality=35), CURVES["usual"])[1]) == 1


@pytest.mark.parametrize(
    ("aim", "pick"), [(Aim(size=1), min), (Aim(38, 1), min), (Aim(size=1e12), max), (Aim(90), max)]
)
def test_an_aim_out_of_reach_gets_the_nearest_outcome_soon(aim, pick):
    outcome, tried, _ = run(aim, CURVES["usual"])
    assert outcome.size == pick(x.size for x in tried)
    assert outcome.size < 60 or outcome.size > 4e6
    assert len(tried) <= 3


def test_a_jump_over_the_aim_ends_on_the_nearer_side_or_under_the_limit():
    def jump(x):
        return (9_000, 30.0) if x < 1 else (20_000, 39.0)

    assert run(Aim(quality=38), jump)[0].size == 20_000
    assert run(Aim(size=19_000), jump)[0].size == 20_000
    assert run(Aim(38, 19_000), jump)[0].size == 9_000


def test_blank_frames_do_not_pay_for_the_others():
    outcome = run(Aim(quality=30), lambda x: (1000, [math.inf, 70, 38 + 3 * x]))[0]
    assert outcome.psnrs[-1] == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize("aim", [Aim(quality=38), Aim(size=5000), Aim(38, 5000)])
def test_exact_frames_end_the_search_only_if_they_fit(aim):
    assert len(run(aim, lambda x: (30, math.inf))[1]) == 1
    outcome = run(aim, lambda x: (50_000 * math.exp(min(x + 3, 0)), math.inf if x > -3 else 30))[0]
    assert outcome.size <= 1.03 * (aim.size or 50_000)


def test_a_search_that_is_cut_short_says_where_to_go_on():
    outcome, tried, worth = run(Aim(quality=35), CURVES["busy"], passes=2)
    assert len(tried) == 2
    assert abs(outcome.psnrs[0] - 35) < 0.5
    assert CURVES["busy"](math.log(worth / 5e-5))[1] == pytest.approx(35, abs=0.01)
