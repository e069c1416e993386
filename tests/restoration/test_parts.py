"""The parts of the tasks' learned starts, each against a plain or a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import jaxnerv
from jaxnerv.data.datasets import sample_clip
from jaxnerv.restoration import damage, network, noise, scene
from jaxnerv.restoration.between import for_interpolating
from jaxnerv.restoration.bridges import WAYS, bridge
from jaxnerv.restoration.evidence import NOTES, Evidence, enlarged, from_phases, unmoved
from jaxnerv.restoration.examples import crop, example_of
from jaxnerv.restoration.holes import HoleScene
from jaxnerv.restoration.lessons import Lesson
from jaxnerv.restoration.neighbours import for_denoising, spectrum_of
from jaxnerv.restoration.network import CODE, Shape, correction, initial
from jaxnerv.restoration.scene import Scene
from jaxnerv.restoration.shots import cut_shot, with_subject
from jaxnerv.restoration.surround import halved, surround_of, toned
from jaxnerv.restoration.table import TASKS

RANDOM = np.random.default_rng(0)
TEXTURE = np.uint8(
    128 + 200 * ndimage.gaussian_filter(RANDOM.normal(size=(120, 160, 3)), (3, 3, 0))
)


def sliding(offsets):
    return np.stack([TEXTURE[y : y + 64, x : x + 96] for y, x in offsets])


def test_the_median_of_nine_is_scipys():
    values = np.random.default_rng(1).integers(-9, 9, (7, 11, 2))
    expected = ndimage.median_filter(values, (3, 3, 1), mode="nearest")
    np.testing.assert_array_equal(scene.median_of_nine(values), expected)


def test_enlarging_is_pillows_lanczos():
    planes = np.random.default_rng(1).integers(3000, size=(3, 16, 24)).astype(np.int16)
    np.testing.assert_array_equal(from_phases(unmoved(planes)), planes)
    pictures = (Image.fromarray(np.float32(x)) for x in planes)
    expected = np.stack([x.resize((48, 32), Image.Resampling.LANCZOS) for x in pictures])
    inside = np.s_[:, 6:-6, 6:-6]
    found = from_phases(enlarged(unmoved(planes)))
    np.testing.assert_allclose(found[inside], expected[inside], atol=0.01)


@pytest.mark.parametrize("large", [64, 65], ids=["at half the size", "at full size"])
def test_motion_is_found_between_any_two_frames(large, monkeypatch):
    monkeypatch.setattr(scene, "_LARGE", large)
    frames = Scene(sliding([(x, 2 * x) for x in range(6)]))
    for source, target in ((0, 1), (1, 0), (0, 5), (4, 1)):
        pixels = frames.flow(source, target).vectors[2:-2, 3:-3] / 16
        assert np.abs(pixels - np.multiply(source - target, (1, 2))).max() < 0.4


def test_a_hole_moves_with_its_surround():
    frames, holes = sliding([(x, 3 * x) for x in range(4)]), np.zeros((4, 64, 96), bool)
    holes[:, 24:40, 40:56] = True
    for far in (1, 3):
        pixels = HoleScene(frames, holes).flow(far, 0).vectors[3:5, 5:7] / 16
        assert np.abs(pixels / far - (1, 3)).max() < 0.3


def test_the_networks_convolution_and_its_gradient_are_right_at_the_size_of_1080p():
    random = np.random.default_rng(1)
    maps, kernel = random.random((1, 540, 960, 8), "f4") - 0.5, random.random((3, 3, 8, 8), "f4")
    padded = np.pad(maps, [(0, 0), (1, 1), (1, 1), (0, 0)])
    windows = {(y, x): padded[:, y : y + 540, x : x + 960] for y, x in np.ndindex(3, 3)}
    expected = sum(window @ kernel[at] for at, window in windows.items())
    np.testing.assert_allclose(jax.jit(network._convolved)(maps, kernel), expected, atol=1e-4)
    corner = maps[:, :8, :8]
    gradient = jax.jit(jax.grad(lambda k: network._convolved(corner, k)[0, 4, 4, 0]))(kernel)
    np.testing.assert_allclose(gradient[..., 0], corner[0, 3:6, 3:6], atol=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_a_bridge_joins_the_first_clear_places_on_each_side(way):
    random = np.random.default_rng(1)
    planes, clear = random.random((2, 7, 9), np.float32), random.random((7, 9)) < 0.3
    expected = []
    for place in np.argwhere(~clear):
        line = {k: tuple(place + k * np.array(way)) for k in range(-9, 10)}
        seen = [k for k, (y, x) in line.items() if 0 <= y < 7 and 0 <= x < 9 and clear[y, x]] or [0]
        expected.append([np.interp(0, seen, [plane[line[k]] for k in seen]) for plane in planes])
    np.testing.assert_allclose(bridge(planes, clear, way).values.T, expected, atol=1e-6)


def test_a_view_says_how_deep_in_a_hole_it_was_taken():
    holes = np.zeros((1, 64, 96), bool)
    holes[:, 16:48, 41:60] = True
    hidden, vectors = HoleScene(sliding([(0, 0)]), holes), np.full((8, 12, 2), (0, 2 * 16))
    assert hidden.depth(0)[8, 9:16].tolist() == [0, 0.75, 1, 2, 2, 1, 0]
    assert hidden.depth_at(0, vectors)[8, 9:15].tolist() == [0.375, 0.875, 1.5, 2, 1.5, 0.5]
    assert hidden.depth_at(0, 100 * vectors).min() >= 12


def test_the_area_holds_the_holes_of_every_frame():
    holes = np.zeros((2, 300, 500), bool)
    holes[0, 10, 200] = holes[1, 120, 300] = True
    assert surround_of(holes) == ((slice(0, 217), slice(104, 397)), (), None)
    holes[1, 20:120, 200:300] = True
    _, wide, half = surround_of(holes)
    assert (wide, half.half) == ((slice(0, 505), slice(0, 685)), None)
    quarter = surround_of([np.ones((9, 9), bool)]).half.half
    assert quarter == ((slice(0, 99), slice(0, 99)), (), None)


def test_toning_takes_the_shade_of_a_smaller_frame_and_keeps_the_detail():
    made, hole = TEXTURE[:61, :93] // 2, np.zeros((61, 93), bool)
    hole[20:, 31:] = True
    change = toned(made, halved(made + 50), hole) - np.int32(made)
    np.testing.assert_allclose(change, 30 * hole[..., None].repeat(3, -1), atol=2)
    assert not change[~hole].any()
    assert halved(hole)[10:, 15:].all()


def test_a_subject_covers_a_part_of_the_shot_and_moves():
    black, white = np.zeros((5, 88, 120, 3), np.uint8), np.full((88, 120, 3), 255, np.uint8)
    shots = np.stack([with_subject(np.random.default_rng(x), black, white) for x in range(6)])
    assert 0.005 < shots.mean() / 255 < 0.3
    assert (shots[:, 0] != shots[:, -1]).any((1, 2, 3)).all()


def test_interpolation_follows_acceleration():
    frames = sliding([(0, (x - 3) ** 2) for x in range(7)])
    base = for_interpolating(Scene(frames[::2]), 1.5).views[0]
    truth, straight = (unmoved(Scene(x).planes(0)) for x in (frames[3:], sliding([(0, 1)])))
    errors = [np.abs(base - x)[..., 12:-12].mean() for x in (truth, straight)]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("level", [3, 10, 25])
def test_white_noise_is_measured_beside_black_bars(level):
    noisy = damage.with_white_noise(np.random.default_rng(1), sliding([(0, 0)] * 3), level)
    noisy[:, :16] = 0
    assert for_denoising(Scene(noisy), 1).scale / 8 == pytest.approx(np.hypot(level, 1.5), rel=0.15)


def test_only_white_noise_is_as_strong_in_the_finest_bands():
    grey, random = np.full((3, 96, 96, 3), 128, np.uint8), np.random.default_rng(1)
    for size, share in ((0, pytest.approx(1, abs=0.1)), (1, pytest.approx(0.4, abs=0.2))):
        noisy = damage.with_grain(random, grey, 8, size=size, colour=1)
        spectrum = spectrum_of(for_denoising(Scene(noisy), 1))
        assert noise.level(spectrum, fine=True) / noise.level(spectrum) == share


def test_specks_go_and_all_else_stays():
    grainy = damage.with_white_noise(np.random.default_rng(1), TEXTURE, 30)
    assert noise.without_specks(grainy) is grainy
    is_speck = np.random.default_rng(1).random(TEXTURE.shape[:2]) < 0.03
    found = noise.without_specks(TEXTURE * ~is_speck[..., None])
    np.testing.assert_array_equal(found[~is_speck], TEXTURE[~is_speck])
    assert np.abs(found[is_speck] - np.int32(TEXTURE[is_speck])).mean() < 4


@pytest.mark.parametrize("paired", [False, True])
def test_with_no_weights_the_network_takes_the_mean_of_the_views_that_exist(paired):
    shape, random = Shape(widths=(4, 4, 4), paired=paired), np.random.default_rng(1)
    views = random.integers(3000, size=(5, 2, 3, 4, 8, 12)).astype(np.int16)
    notes = np.ones((2, 5, NOTES, 4, 6), np.float32)
    notes[1, 3:, 0] = 0
    evidence = Evidence(list(views), notes, np.ones((2, 1), np.float32), np.float32([9, 70]))
    weights = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(lambda: initial(jax.random.key(0), shape))
    )
    found = jax.jit(correction, static_argnums=0)(shape, weights, evidence, np.zeros(CODE))
    np.testing.assert_allclose(views[0] + found, [views[:, 0].mean(0), views[:3, 1].mean(0)], 1e-3)


def test_a_mirrored_crop_keeps_the_truth_on_its_base():
    frames = sliding([(0, 0)])
    truth = np.asarray(Image.fromarray(frames[0]).resize((192, 128), Image.Resampling.NEAREST))
    example = example_of(TASKS["upscale"], Lesson(frames, 0, truth))
    for seed in range(8):
        cut = crop(np.random.default_rng(seed), example, 32)
        base = cut.evidence.views[0]
        expected = np.asarray(from_phases(base)).repeat(2, 1).repeat(2, 2)
        found = from_phases(enlarged(base) + cut.wanted)
        assert np.abs(found - expected)[:, 6:-6, 6:-6].max() < 1


@pytest.mark.parametrize("frames", [1, 3, 40])
def test_a_shot_is_cut_from_a_clip_of_any_length_and_size(frames):
    for seed, run in enumerate([[TEXTURE] * frames, [TEXTURE[:5, :3]] * frames] * 6):
        assert cut_shot(np.random.default_rng(seed), run, 7, (48, 32)).shape == (7, 32, 48, 3)


def test_x264_does_the_same_damage_every_time():
    frames = jaxnerv.read_video(sample_clip("dog_00"), frames=slice(12), size=(160, 120)).frames
    random, found = np.random.default_rng(0), []
    for _ in range(6):
        # Its AVX-512 code can read whatever freed memory holds.
        litter = [random.bytes(size) for size in range(50, 60_000, 170)]
        del litter
        found.append(damage.through_x264(frames, 23))
    assert (np.array(found) == found[0]).all()
