from fractions import Fraction

import pytest

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices
from jaxnerv.video.readers.reader import Stamp
from jaxnerv.video.readers.timestamps import recover_timing
from jaxnerv.video.timing import Timing

MILLISECOND = Fraction(1, 1000)
UNEVEN = Timing([0, 10, 40, 50, 90], MILLISECOND, 20)


def test_a_float_rate_becomes_the_ratio_that_it_stands_for():
    assert Timing.constant(3, 30000 / 1001).rate == Fraction(30000, 1001)


def test_rate_ignores_the_last_duration_and_length_does_not():
    assert UNEVEN.rate == Fraction(4000, 90)
    assert UNEVEN.seconds == 0.11
    assert UNEVEN[4:].fps == 50


def test_a_slice_starts_at_zero_and_keeps_its_durations():
    assert UNEVEN[1:4] == Timing([0, 30, 40], MILLISECOND, 40)


def test_a_stride_keeps_the_speed():
    assert Timing.constant(5, 30)[::2] == Timing.constant(3, 15)


def test_equality_is_of_instants():
    assert Timing([0, 40], MILLISECOND, 40) == Timing.constant(2, 25)
    assert Timing([0, 40], MILLISECOND, 41) != Timing.constant(2, 25)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Timing([0, 2, 2], MILLISECOND, 1),
        lambda: Timing([1, 2], MILLISECOND, 1),
        lambda: Timing([0, 0.5], MILLISECOND, 1),
        lambda: Timing([0], MILLISECOND, 0),
        lambda: Timing.constant(0, 25),
        lambda: Timing.constant(2, 0),
        lambda: Timing.constant(2, float("nan")),
        lambda: UNEVEN[5:],
        lambda: UNEVEN[::-1],
    ],
)
def test_impossible_timings_are_refused(make):
    with pytest.raises(InputError):
        make()


@pytest.mark.parametrize(
    ("times", "rate", "expected"),
    [
        ([0, 33, 67, 100], 30, Timing.constant(4, 30)),
        ([0, 33, 70, 100], 30, Timing([0, 33, 70, 100], MILLISECOND, 33)),
        ([None] * 4, 24, Timing.constant(4, 24)),
        ([0] * 4, 1000, Timing.constant(4, 25)),
        ([500, 550, 0, 50, None], None, Timing.constant(5, 20)),
    ],
    ids=["rounded", "uneven", "missing", "all equal", "restarting"],
)
def test_recovering_timing_from_stamps(times, rate, expected):
    stamps = [Stamp(time) for time in times]
    stated = rate and Fraction(rate)
    found = recover_timing(stamps, time_base=MILLISECOND, stated_rate=stated, notices=Notices(""))
    assert found == expected
