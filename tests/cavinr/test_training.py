import dataclasses
import json

import jax
import numpy as np
import pytest

import jaxnerv
from jaxnerv import InputError
from jaxnerv.cavinr import config as settings
from jaxnerv.cavinr.scoring import thumbnail
from jaxnerv.cli import cavinr_train, main
from jaxnerv.data.clips import ClipSet, ClipShape
from jaxnerv.run import folders
from jaxnerv.run.logs import read_log
from tests.cavinr.tiny import TINY
from tests.codec.fixtures import psnr, waves


@pytest.fixture
def train(tmp_path, monkeypatch, capsys):
    small = settings.PRESETS["small"]
    changes = {"model": TINY, "optimiser": "adamw", "rate": 1e-2, "samples": 32, "view": (16, 12)}
    monkeypatch.setitem(settings.PRESETS, "small", dataclasses.replace(small, **changes))
    (tmp_path / "clips").mkdir()
    for name in "abc":
        np.save(tmp_path / "clips" / f"{name}.npy", waves(5, width=16, height=12) // 2 + ord(name))

    def run(out, *flags):
        arguments = [str(tmp_path / "clips"), "--out", str(tmp_path / out), "--steps", "60"]
        assert main(["cavinr-train", *arguments, "--token-cost=1e-4", "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_eight_devices_learn_what_one_does(train, tmp_path):
    eight, one = train("eight", "--gpus", "8"), train("one", "--cpu-devices", "1")
    losses = [[x["loss"] for x in read_log(tmp_path / name)] for name in ("eight", "one")]
    np.testing.assert_allclose(losses[0][:20], losses[1][:20], rtol=1e-3)
    assert np.mean(losses[0][-10:]) < np.mean(losses[0][:5]) / 2
    assert eight["psnr"] == pytest.approx(one["psnr"], abs=0.3)
    assert jaxnerv.load_model(tmp_path / "one").checksum == one["checksum"]
    assert train("one", "--cpu-devices", "1")["checksum"] == one["checksum"]  # finished: resumes
    assert "unseen clips" in cavinr_train.summary(one)


def test_each_switch_changes_its_own_setting():
    switches = ("yuv", "block_queries", "convolutional_tokenizer", "axis_adaptive")
    flags = cavinr_train.Flags(preset="s", temperature=1.0, **dict.fromkeys(switches, "off"))
    anr = dataclasses.replace(settings.PRESETS["anr"].model, attention="softmax")
    assert cavinr_train.resolve(flags).model == anr


def test_a_size_moves_the_anchors_and_the_frequencies_unless_they_are_given():
    model = cavinr_train.resolve(cavinr_train.Flags(size="32x16")).model
    assert (model.clip_size, model.anchors, model.space_sigma) == ((32, 16), (2, 4, 8), 32)
    flags = cavinr_train.Flags(preset="s", size="512x512", sigma=256, layers=12, mlp_depth=5)
    model = cavinr_train.resolve(flags).model
    assert (model.tokens, model.space_sigma, model.layers, model.mlp_depth) == (384, 256, 12, 5)


@pytest.mark.parametrize(
    "flags",
    [
        {"preset": "none"},
        {"preset": "fastnerv", "yuv": "off"},
        {"preset": "fastnerv", "samples": 5},
        {"preset": "s", "anchored": "on"},
        {"preset": "s", "jitter": 0.3},
        {"temperature": 0.0},
        {"rate": float("nan")},
        {"steps": 0},
        {"frames": 0},
        {"size": "18x16"},
        {"size": "512x512"},
        {"preset": "fastnerv", "size": "512x512"},
        {"preset": "fastnerv", "sigma": 8.0},
        {"preset": "ginr", "mlp_depth": 1},
        {"preset": "ginr", "temperature": 1.0},
        {"mlp_depth": 0},
        {"frames": 3},
        {"between_frames": 5.0},
    ],
    ids=str,
)
def test_bad_flags_are_refused(flags):
    with pytest.raises(InputError):
        cavinr_train.resolve(cavinr_train.Flags(**flags))


@pytest.mark.parametrize("preset", settings.PRESETS)
def test_every_preset_takes_longer_clips(preset):
    longer = cavinr_train.resolve(cavinr_train.Flags(preset=preset, frames=8))
    assert longer.clip_shape.frames == longer.model.clip_frames == 8
    assert longer.model.with_frames(4) == settings.PRESETS[preset].model
    if preset.startswith("small"):
        clip = np.zeros((8, 16, 16, 3), np.float32)
        weights = {"params": longer.model.weight_shapes()}
        assert jax.eval_shape(longer.model.build().apply, weights, clip).shape == clip.shape


def test_the_papers_preset_spreads_its_frames_over_the_video_and_changes_none(tmp_path):
    video = np.broadcast_to(np.arange(100, dtype=np.uint8)[:, None, None, None], (100, 6, 8, 3))
    np.save(tmp_path / "a.npy", video)
    paper = settings.PRESETS["s"]
    clips = ClipSet([tmp_path / "a.npy"], paper.clip_shape)
    for seed in range(4):
        clip = clips.sample(np.random.default_rng(seed), augment=paper.augment)
        assert clip.mean((1, 2, 3)).tolist() == [0, 33, 66, 99]


def test_a_run_that_was_begun_at_a_stride_of_eight_goes_on_so(tmp_path):
    stored = settings.PRESETS["s"].to_dict() | {"frame_stride": 8, "augment": "mild"}
    flags = cavinr_train.Flags(preset="s", out=tmp_path / "run")
    with folders.claim(flags.out, stored):
        (flags.out / folders.CHECKPOINTS / "1").mkdir(parents=True)
    assert cavinr_train.resolve(flags).to_dict() == stored


def test_tiles_are_cut_at_the_videos_own_scale(tmp_path):
    t, y, x, c = np.ogrid[:6, :20, :30, :3]
    video = np.choose(c, np.broadcast_arrays(t, y, x)).astype(np.uint8)
    np.save(tmp_path / "a.npy", video)
    clips = ClipSet([tmp_path / "a.npy"], ClipShape(size=(8, 4), frames=3, stride=2, view=(30, 20)))
    rng, corners = np.random.default_rng(0), set()
    for _ in range(10):
        tile = clips.sample(rng, augment="none")
        first, top, left = tile[0, 0, 0].tolist()
        np.testing.assert_array_equal(tile, video[first::2, top:, left:][:3, :4, :8])
        corners.add((top, left))
        assert clips.sample(rng, augment="strong").shape == tile.shape
    assert len(corners) > 5


def test_a_thumbnail_improves_with_its_values():
    frames = waves(2, width=40, height=30)
    scores = [psnr(thumbnail(frames, values=x), frames) for x in (50, 500, frames.size)]
    assert scores[0] + 5 < scores[1] < 60 < scores[2]


def test_the_job_lowers_for_gpus():
    loss = jax.jit(lambda x, clip: TINY.build().apply({"params": x}, clip).sum())
    traced = jax.jit(jax.grad(loss)).trace(TINY.weight_shapes(), np.zeros((4, 4, 8, 3), "f4"))
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()
