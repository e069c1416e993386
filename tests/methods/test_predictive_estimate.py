"""The sample of frames from which the predictive encoder guesses a segment's size."""

import numpy as np
import pytest

from jaxnerv.methods.predictive import lookahead, shared
from jaxnerv.methods.predictive.samples import kind_of, sample_of
from jaxnerv.methods.predictive.segment_encoder import SegmentEncoder
from tests.methods.test_predictive import sample


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize(("count", "span"), [(1, 1), (2, 1), (48, 1), (49, 2), (61, 5), (65, 32)])
def test_a_sample_can_be_coded_in_its_order_and_has_a_true_key_frame(count, span, short):
    chain = list(range(0, count, span))
    order = lookahead.order_of(chain, len(chain) // 2)
    found = sample_of(order, short=short)
    frames = [x.frame for x in found]
    assert len(set(frames)) == len(frames)
    assert all(set(x.references) <= set(frames[:turn]) for turn, x in enumerate(found))
    assert found[0] == order[0]
    assert all(x in order or (short and not x.references) for x in found)


def test_a_short_sample_of_a_long_chain_is_small_and_spread_out():
    order = lookahead.order_of(list(range(48)), 24)
    assert len(sample_of(order, short=False)) == 48
    anchors = [x.frame for x in sample_of(order, short=True) if kind_of(x) == kind_of(order[1])]
    assert len(anchors) <= 6
    assert min(anchors) < 12 < 36 < max(anchors)


def test_the_size_of_unevenly_moving_frames_is_estimated(monkeypatch):
    """And nothing of the stand-ins may stay behind for the real pass."""
    monkeypatch.setattr(lookahead, "_LONGEST_SPAN", 1)
    steps = np.ones(24, int)
    steps[::3] = 0
    frames, worth = sample("cockatoo_00", 24)[steps.cumsum()], 3e-4
    ahead = lookahead.Lookahead(frames, worth, lambda: None)
    encoder = SegmentEncoder(shared.load_shared(shared.DEFAULT), ahead, lambda: None)
    guess, outcome = encoder.estimate(worth, short=True), encoder.encode(worth)
    assert guess.size == pytest.approx(outcome.size, rel=0.3)
    assert outcome.data == SegmentEncoder(encoder._shared, ahead, lambda: None).encode(worth).data
