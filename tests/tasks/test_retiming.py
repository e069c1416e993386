"""Interpolation's times, and the repeats that it evens out."""

from fractions import Fraction

import numpy as np
import pytest

import jaxnerv
from jaxnerv.tasks import repeats, retiming
from jaxnerv.video import open_video
from jaxnerv.video.timing import Timing
from tests.video import synthetic

FILM = Timing.constant(8, Fraction(24000, 1001))
UNEVEN = Timing.from_durations(np.array([2, 6, 4, 3]), Fraction(1, 50))


def test_a_fractional_factor_is_exact():
    places, timing = retiming.by_factor(FILM, Fraction(5, 2))
    assert timing == Timing.constant(20, Fraction(60000, 1001))
    np.testing.assert_allclose(places, np.minimum(np.arange(20) * 0.4, 7))
    assert places[::5].tolist() == [0, 2, 4, 6]


def test_a_rate_in_decimals_stays_on_the_given_frames():
    places, timing = retiming.at_rate(Timing.constant(5000, FILM.rate), Fraction("59.94"))
    assert timing.rate == Fraction(60000, 1001)
    np.testing.assert_array_equal(places[::5], np.arange(0, 5000, 2))


@pytest.mark.parametrize("given", [FILM, UNEVEN], ids=["film", "uneven"])
@pytest.mark.parametrize("value", ["2", "5/2", "7/3", "10", "60000/1001"])
@pytest.mark.parametrize("retime", [retiming.by_factor, retiming.at_rate])
def test_each_frame_shows_its_own_instant_and_the_length_is_kept(given, value, retime):
    places, timing = retime(given, Fraction(value))
    starts, instants = (np.array(synthetic.seconds(x), float) for x in (given, timing))
    np.testing.assert_allclose(places, np.interp(instants, starts, range(len(given))), atol=1e-9)
    if retime is retiming.by_factor and given is UNEVEN:
        assert timing.seconds == given.seconds
    else:
        assert timing.is_constant
        assert abs(timing.seconds - given.seconds) <= 0.5 / timing.fps + 1e-9


@pytest.mark.parametrize(
    ("runs", "positions"),
    [
        ([2] * 4, [0, 2, 4, 6]),
        ([3] * 3, [0, 3, 6]),
        ([1, 1, 1, 2] * 3, np.arange(12) * 1.25),
        ([1, 2, 1, 1] * 2 + [1, 2], np.arange(10) * 1.25),
        ([3, 2] * 3, np.arange(6) * 2.5),
        ([2, 4, 3, 2], [0, 2, 6, 9]),
        ([1, 1, 1, 2, 2, 2, 1, 1], [0, 1, 2, 3, 5, 7, 9, 10]),
        ([2, 2, 2, 9, 2, 2, 2], [0, 2, 4, *range(6, 15), 15, 17, 19]),
        ([1, 1, 2, 1, 1, 1, 1], range(8)),
        ([1, 1, 20, 1], range(23)),
        ([12], range(12)),
        ([1], [0]),
    ],
)
def test_only_patterns_of_repeats_are_dropped(runs, positions):
    changes = np.concatenate([[30.0] + [0.4] * (x - 1) for x in runs])
    kept, found = repeats.without_repeats(changes)
    np.testing.assert_allclose(found, positions)
    assert set(np.cumsum([0, *runs[:-1]])) <= set(kept)


@pytest.mark.parametrize("runs", [[1], [2], [1, 1, 1, 2]], ids=["none", "twos", "pulldown"])
def test_repeats_are_found_after_lossy_coding(runs, tmp_path, caplog):
    still = jaxnerv.read_video(jaxnerv.sample_clip(), frames=slice(1), size=(160, 120)).frames[0]
    pan = np.stack([still[x : x + 64, 2 * x : 2 * x + 96] for x in range(24)])
    shown = np.arange(24).repeat(np.resize(runs, 24))
    video = open_video(synthetic.encode(tmp_path / "a.mp4", pan[shown], options={"crf": "28"}))
    np.testing.assert_array_equal(list(repeats.watched(video)), list(video))
    assert caplog.text.count("frames repeat") == (runs != [1])
    keys, positions = repeats.evened(video)
    np.testing.assert_allclose(positions, np.arange(24) * np.mean(runs))
    firsts = np.searchsorted(shown, range(24))
    np.testing.assert_array_equal(list(keys), np.array(list(video))[firsts])
