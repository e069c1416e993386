"""Any size, length and range of frames goes through `encode` and `decode`."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxnerv
from jaxnerv import InputError
from jaxnerv.codec import encoding
from jaxnerv.methods.table import METHODS
from jaxnerv.video import Video
from jaxnerv.video.timing import Timing
from tests.codec.fixtures import psnr, waves
from tests.methods.toy import ToyMethod

ENDS = st.none() | st.integers(-14, 14)
RANGES = st.builds(slice, ENDS, ENDS, st.none() | st.integers(1, 3))


@pytest.fixture(autouse=True)
def unscored(monkeypatch):
    """Scoring compiles for each size, and is not at issue here."""
    monkeypatch.setattr(encoding, "_scoring_seconds", lambda *_: 0)
    monkeypatch.setattr(encoding, "frame_scores", lambda *x: dict.fromkeys(x[2], np.zeros(1)))


def starts(timing):
    return [int(tick) * timing.time_base for tick in timing.ticks]


@given(
    size=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    durations=st.lists(st.integers(1, 4), min_size=1, max_size=20),
    segment_frames=st.integers(1, 9),
    stored=RANGES,
    wanted=RANGES,
)
@settings(max_examples=150)
def test_the_right_frames_come_back_at_the_right_times(
    tmp_path, monkeypatch, size, durations, segment_frames, stored, wanted
):
    """With a method that loses nothing of these frames, and has nothing to compile."""
    monkeypatch.setitem(METHODS, "toy", ToyMethod())
    small = np.random.default_rng(0).integers(256, size=(len(durations), 35, 35, 3), dtype="u1")
    frames = small.repeat(2, 1).repeat(2, 2)[:, : size[1], : size[0]]
    video = Video(frames, Timing.from_durations(np.array(durations), Fraction(1, 30)))
    options = {"model": "toy", "segment_frames": segment_frames, "frames": stored, "force": True}

    def round_trip():
        jaxnerv.encode(video, tmp_path / "a.nerv", **options)
        return jaxnerv.decode(tmp_path / "a.nerv", frames=wanted)

    if not (times := starts(video.timing)[stored][wanted]):
        with pytest.raises(InputError, match="frame"):
            round_trip()
        return
    decoded = round_trip()
    np.testing.assert_array_equal(decoded.frames, frames[stored][wanted], strict=True)
    assert starts(decoded.timing) == [x - times[0] for x in times]


# Each number of cells takes long to compile, so these sides share that of the method's own tests.
@given(st.integers(65, 72), st.integers(49, 56), st.integers(1, 9), st.integers(0, 8), ENDS)
@example(67, 53, 9, 3, -2)
@settings(max_examples=4)
def test_the_default_codec(tmp_path, width, height, count, start, stop):
    frames, path = waves(count, width=width, height=height), tmp_path / "a.nerv"
    assert jaxnerv.encode(frames, path, segment_frames=6, force=True).model == "predictive"
    whole = jaxnerv.decode(path).frames
    assert whole.shape == frames.shape and psnr(whole, frames) > 35
    if len(whole[start:stop]):
        part = jaxnerv.decode(path, frames=slice(start, stop)).frames
        np.testing.assert_array_equal(part, whole[start:stop])
