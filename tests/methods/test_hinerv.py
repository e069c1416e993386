"""HiNeRV's patches, schedule, pruning and quantisation, and whole encodes."""

import dataclasses

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict

import jaxnerv
from jaxnerv.errors import InputError
from jaxnerv.fit import training
from jaxnerv.format import records
from jaxnerv.format.quantise import Quantised
from jaxnerv.learn import make_clip, patches
from jaxnerv.learn.constraints import Constraints, Grid, with_quant_noise
from jaxnerv.learn.patches import HINERV_BRIEF, HINERV_PAPER
from jaxnerv.methods.contract import Request
from jaxnerv.methods.hinerv.compression import HiNeRVCompressor
from jaxnerv.methods.options import Compression, EncodeOptions
from jaxnerv.methods.table import planners
from jaxnerv.models import PRESETS, HiNeRVConfig
from jaxnerv.video import open_video
from tests.codec import reference_decoder
from tests.codec.fixtures import GOLDEN, forge, psnr, waves
from tests.codec.test_encoding import interrupt
from tests.models.paired import noise_clip, quickly, random_weights, twin

CONFIG = HiNeRVConfig(
    size=(13, 11),
    strides=(4,),
    depths=(1,),
    seed_width=8,
    widths=(8,),
    hidden_widths=(24,),
    grid_length=4,
    grid_width=1,
    local_length=6,
    local_width=1,
    patch=(2, 2),
)


def unconstrained(config):
    weights = random_weights(config)
    kept = jax.tree.map(lambda x: np.ones(x.shape, bool), weights)
    return training.Fitted(weights, None, Constraints(kept, None, None, np.False_))


def plan_for(frames, **options):
    request = Request(open_video(frames), EncodeOptions.of(**options), jax.devices()[0])
    return planners(request)[0]()


def test_a_batch_holds_the_pixels_of_its_patches_and_counts_only_those_that_are_seen():
    frames, visible = noise_clip(CONFIG, 3), np.ones((3, 11, 13), bool)
    visible[1, :8, :8] = visible[2, 5, 9] = False
    assert np.flatnonzero(~HINERV_PAPER.samples(CONFIG, visible)).tolist() == [4]

    clip = make_clip(CONFIG, frames)._replace(weights=visible)
    batch = HINERV_PAPER.batch(CONFIG, clip, np.int32([11, 0, 6, 9]))
    for at, (frame, top, left) in enumerate([(2, 4, 8), (0, 0, 0), (1, 4, 0), (2, 0, 8)]):
        box = np.s_[frame, top : top + 8, left : left + 8]
        rows, columns = visible[box].shape
        assert batch.inputs.times[at] == pytest.approx((frame + 0.5) / 3)
        assert (4 * batch.inputs.corners[at]).tolist() == [top, left]
        np.testing.assert_array_equal(batch.frames[at, :rows, :columns], frames[box])
        np.testing.assert_array_equal(batch.weights[at, :rows, :columns], visible[box])
        assert batch.weights[at].sum() == visible[box].sum()


def test_the_authors_flags_give_their_three_schedules():
    recipe = plan_for(waves(), model=CONFIG, prune=0.15, qat=30 / 390).recipe
    epochs = np.array([0, 15, 30.001, 150, 299.999, 300.001, 330, 360.001, 375])
    cosine = 2e-5 + (2e-3 - 2e-5) * (1 + np.cos(np.pi / 10)) / 2
    expected = [2e-5, 1.01e-3, cosine, 1.01e-3, 2e-5, 2e-3, 1.01e-3, 2e-4, 1.01e-4]
    np.testing.assert_allclose(recipe.rate_at(epochs / 390), expected, rtol=1e-3)


def test_a_task_has_one_schedule_and_a_solved_model_the_brief_recipe():
    assert plan_for(waves(), model="hinerv", prune=0.1).for_task().recipe == HINERV_BRIEF


def test_a_preset_has_its_method_and_fits_one_network_to_a_long_clip(monkeypatch):
    monkeypatch.setitem(PRESETS, "mine", dataclasses.replace(CONFIG, local_length=200))
    plan = plan_for(waves(200), model="mine")
    assert (plan.header.lengths, plan.recipe.loss) == ([200], HINERV_PAPER.loss)
    assert plan_for(waves(200), model="mine", segment_frames=100).header.lengths == [100, 100]


def test_pruning_takes_the_lowest_scores_from_the_stem_the_blocks_and_the_head():
    fitted = unconstrained(CONFIG)
    kept = flatten_dict(HiNeRVCompressor(Compression(prune=0.3)).pruned(fitted).kept, sep="/")
    weights = flatten_dict(fitted.params, sep="/")
    assert sum((~x).sum() for x in kept.values()) == round(0.3 * CONFIG.count_params())
    layers = ("stem", "block_0_0", "block_0_0/expand", "block_0_0/contract", "head")
    names = [f"{x}/kernel" for x in layers]
    assert all(x.all() for name, x in kept.items() if name not in names)
    scores = np.concatenate([abs(weights[x]).ravel() / weights[x].size ** 0.5 for x in names])
    stays = np.concatenate([kept[x].ravel() for x in names])
    assert scores[~stays].max() < scores[stays].min()


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("base/grid_0", (0, 1, 2)),
        ("local_0/grid_1", (1, 2, 3)),
        ("block_0_0/expand/kernel", 1),
        ("block_0_0/contract/kernel", 0),
        ("stem/kernel", None),
    ],
)
def test_steps_follow_the_maximum_along_the_longest_axis(name, axes):
    fitted = unconstrained(CONFIG)
    fitted = fitted._replace(constraints=HiNeRVCompressor(Compression()).rounded(fitted))
    weights = flatten_dict(fitted.params, sep="/")
    stored = records.unpack(
        records.pack(fitted.quantised()), [x.shape for x in weights.values()], axis_steps=True
    )
    tensor, values = stored[list(weights).index(name)], weights[name]
    step = 2 * abs(values).max(axes, keepdims=True) / 63 + 1e-6
    np.testing.assert_allclose(*np.broadcast_arrays(tensor.step, step), rtol=2**-7)
    assert -32 <= tensor.levels.min() < tensor.levels.max() <= 31
    assert np.all(abs(tensor.values() - values) <= 0.505 * step)


def test_steps_along_other_axes_need_their_feature_and_an_axis_that_exists():
    data = (GOLDEN / "hinerv.nerv").read_bytes()
    assert reference_decoder.split(data)[0]["requires"] == ["axis_steps"]
    packed = records.pack([Quantised(np.ones((2, 3), np.int32), np.float32([[1], [2]]))])
    assert packed[1] == 2
    with pytest.raises(ValueError, match="unknown coding"):
        records.unpack(packed, [(2, 3)])
    with pytest.raises(ValueError, match="axis that it lacks"):
        records.unpack(packed[:6] + b"\4" + packed[7:], [(2, 3)], axis_steps=True)


def test_a_file_that_does_not_name_the_feature_is_refused(tmp_path):
    data = forge((GOLDEN / "hinerv.nerv").read_bytes(), lambda x: x.update(requires=[]))
    (tmp_path / "a.nerv").write_bytes(data)
    with pytest.raises(InputError, match="unknown coding"):
        jaxnerv.decode(tmp_path / "a.nerv")


@pytest.mark.parametrize("rounding", [False, True])
def test_noise_rounds_nine_values_in_ten_and_gives_those_no_gradient(rounding):
    values, kept = np.full(4000, 1.25, np.float32), np.arange(4000) >= 1000
    constraints = Constraints([kept], [Grid(1.0, -4, 3)], None, np.bool_(rounding))

    def total(x):
        (noisy,) = with_quant_noise(jax.random.key(0), [x], constraints, share=0.9)
        return noisy.sum(), noisy

    gradient, noisy = map(np.asarray, jax.jit(jax.grad(total, has_aux=True))(values))
    assert not noisy[~kept].any()
    assert (noisy[kept] == 1).mean() == pytest.approx(0.9 * rounding, abs=0.02)
    np.testing.assert_array_equal(gradient, noisy == 1.25)


def test_an_encode_learns_compiles_once_and_resumes_to_the_same_bytes(tmp_path, monkeypatch):
    frames, programs = waves(12), training._steps._cache_size()
    options = {"model": CONFIG, "epochs": 120, "prune": 0.15, "segment_frames": 6}
    report = jaxnerv.encode(frames, tmp_path / "whole.nerv", **options)
    assert training._steps._cache_size() <= programs + 1
    data = (tmp_path / "whole.nerv").read_bytes()
    assert report.psnr == pytest.approx(psnr(reference_decoder.decode(data), frames), abs=0.05)
    assert report.psnr > 20

    interrupt(monkeypatch, tmp_path / "out.nerv", frames, **options)
    jaxnerv.encode(frames, tmp_path / "out.nerv", **options)
    assert (tmp_path / "out.nerv").read_bytes() == data


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": "natural"}, "--init"),
        ({"code_bits": 4}, "--code-bits"),
        ({"per_channel": True}, "--per-channel"),
        ({"quality": 30}, "--quality"),
        ({"fit_every": 2}, "--fit-every"),
        ({"prune": 0.9}, "can be pruned"),
        ({"model": "hinerv-xxs"}, "1280x720"),
    ],
    ids=str,
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        plan_for(waves(), **{"model": CONFIG} | options)


def test_patches_that_go_in_chunks_give_the_error_of_the_whole_frame(monkeypatch):
    monkeypatch.setattr(patches, "_HELD_VALUES", 2 * 8 * 8 * CONFIG.seed_width)
    frames, (params, _, constraints) = noise_clip(CONFIG, 3), unconstrained(CONFIG)
    constraints = constraints._replace(weight_grids=jax.tree.map(lambda _: Grid(1, 0, 0), params))

    def loss(params, clip):
        batch = HINERV_BRIEF.batch(CONFIG, clip, jax.numpy.arange(4, 8))
        return HINERV_BRIEF.objective(CONFIG, constraints, jax.random.key(0))(params, batch)

    squares = (list(twin(CONFIG, params).frames(3, {}))[1] - frames[1] / 255) ** 2
    total = squares.sum() + squares[4:8].sum()  # the patches overlap in these rows
    found = quickly(loss)(params, make_clip(CONFIG, frames))
    assert found == pytest.approx(total / (4 * 8 * 8 * 3), rel=1e-4)
