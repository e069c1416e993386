from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

from jaxnerv.errors import InputError
from jaxnerv.video import Video, open_video, read_video
from jaxnerv.video.timing import Timing
from tests.video.synthetic import noise

FRAMES = noise(3, 16, 12)


@pytest.mark.parametrize(
    ("crop", "left", "top"),
    [((16, 12), 0, 0), ((8, 6), 4, 3), ((15, 9), 0, 2), ((11, 5), 2, 4), ((1, 1), 8, 6)],
)
def test_the_middle_is_kept_and_half_a_pixel_rounds_to_even(crop, left, top):
    expected = FRAMES[:, top : top + crop[1], left : left + crop[0]]
    np.testing.assert_array_equal(read_video(FRAMES, crop=crop).frames, expected)
    np.testing.assert_array_equal(next(open_video(FRAMES, crop=crop).frames_at([2])), expected[2])


def test_resizing_follows_the_crop_and_keeps_its_shape():
    expected = [Image.fromarray(x).resize((8, 2), Image.BICUBIC) for x in FRAMES[:, 4:8]]
    np.testing.assert_array_equal(read_video(FRAMES, crop=(16, 4), size=8).frames, expected)


def test_a_crop_counts_stored_pixels_and_keeps_their_aspect():
    video = open_video(Video(FRAMES, Timing.constant(3, Fraction(25)), Fraction(2)), crop=(6, 6))
    assert (video.width, video.display_size, video.stretch) == (6, (12, 6), 1)


@pytest.mark.parametrize("crop", [(17, 12), (16, 13), (0, 4), (4.5, 4), (4,), 4, "4x4"], ids=str)
def test_a_crop_that_is_too_large_or_no_size_is_refused(crop):
    with pytest.raises(InputError, match=r"16x12, which do not hold --crop|in whole pixels"):
        open_video(FRAMES, crop=crop)
