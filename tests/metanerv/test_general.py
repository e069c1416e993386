import dataclasses
import itertools
import json

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxnerv
from experiments.general.quality import thumbnail
from jaxnerv import learn
from jaxnerv.cli import main
from jaxnerv.metanerv.config import PRESETS
from jaxnerv.metanerv.general import cosine_start, inner_problem
from jaxnerv.metanerv.whole import VideoFitter, fit_group
from jaxnerv.models import GeneralConfig
from jaxnerv.models.general import side_information
from jaxnerv.run import memory
from tests.codec.clicks import packets_of, write_clicks
from tests.codec.fixtures import psnr

WIDTH, HEIGHT = 85, 62


@pytest.fixture(scope="module")
def learned():
    return jaxnerv.load_start("general")


@pytest.fixture(scope="module")
def frames():
    """An unseen clip that pans, in no whole number of cells or groups."""
    video = jaxnerv.read_video(jaxnerv.sample_clip(), frames=slice(7), size=(160, 120)).frames
    return np.stack([x[40 : 40 + HEIGHT, 2 * at : 2 * at + WIDTH] for at, x in enumerate(video)])


@pytest.fixture
def adapt(frames, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jaxnerv.write_video("in.npy", frames)

    def run(line, status=0):
        assert main([*line.split(), "--json"]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


def test_adapt_saves_the_whole_video_and_beats_a_thumbnail(adapt, frames):
    result = adapt("adapt in.npy --init general --save out.npy")
    saved = np.load("out.npy")
    assert saved.shape == frames.shape
    assert result["meta_psnr"][3] == pytest.approx(psnr(saved, frames), abs=1e-3)
    assert all(np.diff(result["meta_psnr"]) > 0.2)
    assert 0.098 < result["values"] / frames.size <= 0.1
    small = np.stack([thumbnail(x, values=result["values"] / len(frames)) for x in frames])
    assert psnr(saved, frames) > psnr(small, frames) + 2.5


def test_adapt_keeps_the_sound(adapt, tmp_path):
    source = write_clicks(tmp_path / "in.mp4", "aac")
    adapt("adapt in.mp4 --init general --save out.mp4")
    assert packets_of("out.mp4") == packets_of(source)


@pytest.mark.optimised
def test_adapt_takes_a_range_a_size_more_steps_and_a_report(adapt, frames):
    line = f"adapt in.npy --init general --frames 1:6 --resize {WIDTH} --adam-steps 4"
    result = adapt(f"{line} --save out.npy -o report")
    assert psnr(np.load("out.npy"), frames[1:6]) == pytest.approx(result["meta_psnr"][-1], abs=1e-3)
    assert all(np.diff(result["meta_psnr"][3:]) > 0)
    assert result["meta_psnr"][3] > result["random_psnr"][-1] + 5
    assert result["meta_ms_ssim"][3] > result["random_ms_ssim"][3]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("adapt in.npy --init general --save in.npy --force", "is the input"),
        ("adapt in.npy in.npy --init general --save out.npy", "Name one"),
        ("adapt in.npy --init general --chunk 2", "Leave out --chunk"),
        ("adapt in.npy --init general --frames 9:12", "is empty"),
        ("adapt in.npy --init natural --save out.npy", "Use --init general"),
        ("encode in.npy -o out.nerv --init general", "jaxnerv adapt"),
        ("meta-train --preset general --params 1M", "no use for --params"),
    ],
)
def test_what_cannot_work_is_refused(adapt, line, cause):
    assert cause in adapt(line, status=1)


def test_the_values_that_are_counted_are_all_that_the_pictures_depend_on(learned, frames):
    config = dataclasses.replace(learned.model, size=(88, 64))
    padded = np.pad(frames[:5], [(0, 0), (0, 2), (0, 3), (0, 0)], "edge")
    side = jax.device_get(side_information(config, padded, 5, 7000))
    clip = learn.Clip(side, padded, np.ones(5, np.float32))
    loss_fn, first = inner_problem(config, learned.start, 5)
    moving = sum(map(np.count_nonzero, jax.jit(jax.grad(loss_fn))(first.params, clip).values()))
    assert not side.motion[2].any()
    others = side.motion[1:].size + side.depths.size + side.key_depths[0].size
    assert 6900 < moving + others == config.count_values(side, 5) <= 7000


@pytest.mark.parametrize("cores", [1, 3])
def test_only_one_group_a_core_is_read_ahead_of_the_drawn_frames(
    learned, frames, cores, monkeypatch
):
    monkeypatch.setattr(memory, "core_count", lambda: cores)
    read, fitter = itertools.count(), VideoFitter(learned=learned)
    endless = (frames[at % len(frames)] for at in read)
    drawn = list(itertools.islice(fitter.fit("", endless, (WIDTH, HEIGHT)), 5))
    assert next(read) == 5 + 5 * cores  # this group, and those that are being fitted
    assert psnr(np.stack(drawn), frames[:5]) > 28


def test_at_a_size_it_is_an_ordinary_start(learned, frames):
    padded = np.pad(frames[:5], [(0, 0), (0, 2), (0, 3), (0, 0)], "edge")
    model, start = learned.at_size((88, 64))
    clip, loss_fn = learn.make_clip(model, padded), learn.clip_loss(model, loss=learned.loss)
    params, _ = jax.jit(lambda *x: learn.adapt(loss_fn, *x))(start, clip)
    assert jax.tree.all(jax.tree.map(np.array_equal, params["decoder"], start.params["decoder"]))
    drawn = jax.jit(lambda *x: learn.render(model, *x))(params, clip.inputs)
    streamed = next(itertools.islice(fit_group(learned, padded)[1], 3, None))
    assert np.abs(np.int16(drawn) - streamed).max() <= 1


def test_the_meta_gradient_matches_finite_differences(frames):
    config = GeneralConfig(size=(16, 16), frames=2, share=0.3, width=4)
    start, unravel = ravel_pytree(cosine_start(jax.random.key(0), config, steps=2))
    tasks = jax.tree.map(lambda x: x[None], learn.make_clip(config, frames[:2, 8:24, 8:24]))

    @jax.jit
    @jax.value_and_grad
    def loss(flat):
        return 1e3 * learn.meta_loss(*inner_problem(config, unravel(flat), 2), tasks)

    _, gradient = loss(start)
    step = 1e-2 * gradient / np.linalg.norm(gradient)
    rise = loss(start + step)[0] - loss(start - step)[0]
    assert float(rise) == pytest.approx(float(2 * gradient @ step), rel=0.02)


def test_meta_train_learns_a_start_that_adapt_takes(adapt, frames, monkeypatch):
    preset = dataclasses.replace(PRESETS["general"], model=GeneralConfig(size=(16, 16)), batch=1)
    monkeypatch.setitem(PRESETS, "general", preset)
    monkeypatch.setattr("jaxnerv.metanerv.config._GENERAL_SCORED", (88, 64))
    jaxnerv.write_video("other.npy", frames[::-1, ::-1])
    result = adapt("meta-train other.npy --unseen in.npy --preset general --steps 60 --out run")
    mine = jaxnerv.load_start("run")
    untrained = dataclasses.replace(
        mine, start=cosine_start(jax.random.key(0), mine.model, steps=3)
    )
    before = next(itertools.islice(fit_group(untrained, frames[:5])[1], 3, None))
    after = adapt("adapt in.npy --init run --frames 0:5")["meta_psnr"][3]
    assert after > psnr(before, frames[:5]) + 0.05
    assert result["meta_psnr"][3] > result["random_psnr"][3] + 5
