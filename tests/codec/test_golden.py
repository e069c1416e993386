from fractions import Fraction

import numpy as np
import pytest

import jaxnerv
from jaxnerv.models import MODELS
from tests.codec import reference_decoder
from tests.codec.fixtures import GOLDEN, psnr, waves

FILES = sorted(GOLDEN.glob("*.nerv"))
SHIPPED_MODELS = set(MODELS)


def assert_same_but_for_rounding(frames, expected):
    difference = np.abs(frames.astype(int) - expected)
    assert difference.max() <= 1
    assert difference.mean() < 0.005


def test_every_model_has_a_golden_file():
    stored = {reference_decoder.split(path.read_bytes())[0]["model"]["model"] for path in FILES}
    assert stored == SHIPPED_MODELS


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_old_files_decode_as_they_did(path):
    video = jaxnerv.decode(path)
    assert_same_but_for_rounding(video.frames, np.load(path.with_suffix(".npy")))
    assert psnr(video.frames, waves(5)) > 24
    seconds = [ticks * video.timing.time_base for ticks in video.timing.durations.tolist()]
    assert seconds == [ticks * Fraction(1001, 60000) for ticks in (2, 2, 3, 1, 1)]
    assert video.pixel_aspect == Fraction(4, 3)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_specification_is_enough_to_decode(path):
    frames = reference_decoder.decode(path.read_bytes())
    assert_same_but_for_rounding(frames, np.load(path.with_suffix(".npy")))
