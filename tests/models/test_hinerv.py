import dataclasses

import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.models import PRESETS, HiNeRVConfig
from jaxnerv.models.hinerv import Patches
from tests.models.paired import assert_matches, noise_clip, quickly, random_weights, run, twin

# Its patches overlap, and some of them are further than their margin from an edge.
CONFIG = HiNeRVConfig(
    size=(66, 42),
    strides=(3, 2),
    depths=(2, 1),
    seed_width=6,
    widths=(6, 5),
    hidden_widths=(7, 5),
    grid_length=3,
    grid_width=2,
    local_length=3,
    local_width=2,
    patch=(2, 3),
)


@pytest.fixture(scope="module")
def whole():
    params = random_weights(CONFIG)
    times, (head,) = run(CONFIG, params, noise_clip(CONFIG, 5))
    return params, np.asarray(times), np.asarray(head.frames)


def test_frames_follow_the_equations(whole):
    params, _, frames = whole
    assert_matches(frames, twin(CONFIG, params).frames(5, {}))


def test_patches_are_parts_of_the_whole_frames(whole):
    params, times, frames = whole
    corners = CONFIG.corners()
    shown = np.arange(len(corners)) % 5
    patches = quickly(CONFIG.build().apply)({"params": params}, Patches(times[shown], corners))
    covered = np.zeros(frames.shape[1:3], bool)
    for patch, frame, (top, left) in zip(np.asarray(patches), shown, 6 * corners, strict=True):
        box = np.s_[top : top + 18, left : left + 12]
        np.testing.assert_allclose(patch, frames[frame][box], atol=2e-6, rtol=0)
        covered[box] = True
    assert covered.all()


def test_the_presets_have_the_authors_patches():
    assert PRESETS["hinerv-s"].margins() == [3, 7, 6, 4, 1]
    assert [len(PRESETS[x].corners()) for x in ("hinerv-s", "hinerv-uvg-s")] == [144, 144]


def test_the_solver_comes_near_a_preset_and_counts_exactly():
    preset = PRESETS["hinerv-uvg-s"]
    solved = HiNeRVConfig.solve(size=preset.size, params=3_188_933, frames=600)
    assert solved.patch == preset.patch
    assert (solved.strides, solved.depths) == (preset.strides, preset.depths)
    assert solved.seed_width == pytest.approx(preset.seed_width, abs=2)
    assert CONFIG.count_stored(5) == CONFIG.count_params()


@pytest.mark.parametrize("change", [{"depths": (1,)}, {"hidden_widths": (4,)}, {"patch": (12, 1)}])
def test_bad_settings_are_refused(change):
    with pytest.raises(InputError, match="hinerv"):
        dataclasses.replace(CONFIG, **change)
