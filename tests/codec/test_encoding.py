import contextlib
import errno
import logging
import os
import signal
import time
import types
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

import jaxnerv
from jaxnerv import InputError
from jaxnerv.codec import segments
from jaxnerv.fit import training as fitting
from jaxnerv.fit.pacing import Pace
from jaxnerv.format.container import NervFile
from jaxnerv.learn import init_start
from jaxnerv.losses import MSE
from jaxnerv.metanerv.starts import LearnedStart, save_start
from jaxnerv.methods.contract import Request
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.table import method_of
from jaxnerv.video import Video, open_video
from jaxnerv.video.timing import Timing
from tests.codec import reference_decoder
from tests.codec.fixtures import LinearConfig, psnr, waves

LINEAR = LinearConfig(size=(13, 11))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nerv"


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(fitting, "_steps", lambda *_: pytest.fail("Training began."))


def encode(source, out, **options):
    return jaxnerv.encode(source, out, **{"model": LINEAR, "epochs": 50} | options)


def notices(caplog):
    return " ".join(x.getMessage() for x in caplog.records if x.levelno >= logging.WARNING)


def test_the_report_is_of_the_file_and_no_jax_setting_changes(out):
    timing = Timing.from_durations(np.array([1, 1, 4, 2, 2, 9]), Fraction(1, 90000))
    settings = dict(jax.config.values)
    report = encode(Video(waves(), timing, Fraction(10, 11)), out)
    video = jaxnerv.decode(out)
    assert report.psnr == pytest.approx(psnr(video.frames, waves()), abs=1e-3)
    assert report.psnr > 30
    assert report.bpp == 8 * out.stat().st_size / (6 * 11 * 13)
    assert (video.timing, video.pixel_aspect) == (timing, Fraction(10, 11))
    assert list(out.parent.iterdir()) == [out]
    assert jax.config.values == settings


def test_only_the_decoder_and_the_codes_are_stored_each_at_its_depth(out):
    report = encode(waves(), out, bits=7, code_bits=2)
    header, (segment,) = reference_decoder.split(out.read_bytes())
    tensors = reference_decoder.tensors(header, segment, 6)
    assert list(tensors) == ["basis/bias", "basis/kernel", "mean", "shape"]
    assert report.values == sum(x.size for x in tensors.values()) == 9 * 429 + 6 * 9
    assert len(np.unique(tensors["shape"])) <= 4 < len(np.unique(tensors["basis/kernel"])) <= 128
    flat = tensors["shape"] @ tensors["basis/kernel"] + tensors["basis/bias"]
    expected = 255 * np.clip(flat + tensors["mean"][:, None], 0, 1)
    np.testing.assert_allclose(jaxnerv.decode(out).frames.reshape(6, -1), expected, atol=0.501)


def test_segments_share_a_program_and_keep_their_order(out):
    encode(waves(), out, epochs=1)
    programs = fitting._steps._cache_size()
    report = encode(waves(16), out, segment_frames=6, force=True)
    assert [x.frames for x in NervFile(out).header.segments] == [6, 5, 5]
    assert psnr(jaxnerv.decode(out, frames=slice(4, 13)).frames, waves(16)[4:13]) > 30
    assert (report.segments, fitting._steps._cache_size()) == (3, programs)


def test_segments_spread_over_devices_and_give_the_same_file(out, monkeypatch):
    encode(waves(18), out, segment_frames=6)
    alone, used, steps = out.read_bytes(), set(), fitting._steps

    def spy(*arguments):
        state, is_finite = steps(*arguments)
        used.update(is_finite.devices())
        return state, is_finite

    monkeypatch.setattr(fitting, "_steps", spy)
    encode(waves(18), out, segment_frames=6, devices=jax.devices()[:2], force=True)
    assert used == set(jax.devices()[:2])
    assert out.read_bytes() == alone


@pytest.mark.parametrize("bpp", [10, 16, 28])
def test_the_rate_is_met(out, caplog, bpp):
    assert encode(waves(), out, bpp=bpp).bpp == pytest.approx(bpp, rel=0.1)
    assert not notices(caplog)


@pytest.mark.parametrize(("bpp", "cause"), [(0.01, "Lower --params"), (500, "Raise --params")])
def test_a_rate_out_of_reach_is_explained(out, caplog, bpp, cause):
    encode(waves(), out, bpp=bpp)
    assert cause in notices(caplog)


def test_a_time_out_of_reach_is_explained(out, caplog):
    encode(waves(), out, epochs=None, seconds=1e-6)
    assert "Allow more time" in notices(caplog)


def test_time_is_shared_among_the_rounds_that_are_left():
    pace = Pace([1, 2, 3, 5, 6], workers=2, started=100, seconds=60, closing=4)
    budgets = [pace.budget(x, steps=9, done=0) for x in (1, 2, 3, 5, 6)]
    assert [x.time_share for x in budgets] == [1 / 3, 1 / 2, 1 / 2, 1, 1]
    assert {x.deadline for x in budgets} == {156}
    assert pace.budget(2, steps=9, done=0.75).time_share == 0.2


def interrupt(monkeypatch, out, frames, **options):
    """Presses Ctrl-C in the middle of the second segment."""
    report, requests, received = Pace.report, segments.stop_requests, []

    @contextlib.contextmanager
    def watched_requests():
        with requests() as stops:
            received.append(stops)
            yield stops

    def press(pace, segment, done):
        report(pace, segment, done)
        if segment == 1 and done > 0.4:
            os.kill(os.getpid(), signal.SIGINT)
            while not received[0]:
                time.sleep(0.01)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="same command"):
        patch.setattr(Pace, "report", press)
        patch.setattr(segments, "stop_requests", watched_requests)
        encode(frames, out, **options)
    assert not out.exists()


def count_steps(monkeypatch):
    counts, steps = [], fitting._steps
    monkeypatch.setattr(fitting, "_steps", lambda *x: counts.append(x[-1]) or steps(*x))
    return counts


def test_an_interrupted_encode_resumes_to_the_same_bytes(tmp_path, out, monkeypatch):
    options = {"segment_frames": 6, "prune": 0.2}
    encode(waves(18), tmp_path / "whole.nerv", **options)
    interrupt(monkeypatch, out, waves(18), **options)
    counts = count_steps(monkeypatch)
    encode(waves(18), out, **options)
    assert out.read_bytes() == (tmp_path / "whole.nerv").read_bytes()
    assert 300 < sum(counts) < 300 + 0.6 * 300
    assert not (tmp_path / "out.nerv.resume").exists()


def test_an_encode_that_was_stopped_while_scoring_replaces_only_its_own_file(out, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("jaxnerv.codec.encoding.frame_scores", lambda *_: 1 / 0)
        encode(waves(6), out)
    written, counts = out.read_bytes(), count_steps(monkeypatch)
    for content, seed in [(b"mine", 0), (written, 1)]:
        out.write_bytes(content)
        with pytest.raises(InputError, match="already exists"):
            encode(waves(6), out, seed=seed)
    encode(waves(6), out)
    assert (out.read_bytes(), counts, list(out.parent.iterdir())) == (written, [], [out])


@pytest.mark.parametrize("change", ["pixels", "settings", "damage"])
def test_saved_work_that_does_not_apply_is_not_used(out, monkeypatch, caplog, change):
    frames, folder = waves(12), Path(f"{out}.resume")
    interrupt(monkeypatch, out, frames, segment_frames=6)
    if change == "damage":
        for path in folder.iterdir():
            path.write_bytes(path.read_bytes()[:-1])
    (folder / "notes.txt").write_text("mine")
    frames[-1, 0, 0, 0] += change == "pixels"
    counts = count_steps(monkeypatch)
    encode(frames, out, segment_frames=6, seed=int(change == "settings"))
    assert sum(counts) == 600
    assert str(folder) in notices(caplog)
    assert [x.name for x in folder.iterdir()] == ["notes.txt"]


def test_a_disk_that_fills_at_the_end_loses_neither_the_old_file_nor_the_work(out, monkeypatch):
    out.write_bytes(b"old")
    replace = Path.replace

    def full(path, target):
        if target.name == out.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="Free some space"):
        patch.setattr(Path, "replace", full)
        encode(waves(), out, force=True)
    assert out.read_bytes() == b"old"
    counts = count_steps(monkeypatch)
    assert encode(waves(), out, force=True).psnr > 30
    assert not counts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": 1}, "2 to 16"),
        ({"code_bits": 17}, "2 to 16"),
        ({"prune": 1.0}, "share"),
        ({"qat": float("nan")}, "share"),
        ({"epochs": 0}, "--epochs"),
        ({"epochs": 2.5}, "--epochs"),
        ({"seconds": float("inf")}, "--seconds"),
        ({"bpp": -1}, "--bpp"),
        ({"bpp": 1, "bits": 8}, "not both"),
        ({"seed": -1}, "--seed"),
        ({"model": "mpeg"}, "Choose from"),
        ({"model": "nerv", "params": 10}, "at least"),
        ({"model": "nerv", "params": 10**12}, "beyond the limit"),
        ({"model": "nerv", "params": 600, "segment_frames": 1}, "shared by 6 segments"),
        ({"model": "nerv-s"}, "--resize 1280x720"),
        ({"params": 5000}, "Leave out --params"),
        ({"init": "no such start"}, "no start"),
        ({"frames": slice(9, 12)}, "has 6 frames"),
    ],
    ids=str,
)
def test_bad_settings_are_refused_before_training(out, no_training, options, message):
    with pytest.raises(InputError, match=message):
        encode(waves(), out, **options)
    assert not list(out.parent.iterdir())


@pytest.mark.parametrize(
    ("name", "force", "message"),
    [
        ("in.npy", True, "is the input"),
        ("taken.nerv", False, "--force"),
        ("missing/out.nerv", False, "no folder"),
        (".", True, "is a folder"),
        ("out.mp4", False, r"out\.nerv"),
        ("blocked.nerv", False, "working folder"),
    ],
)
def test_bad_outputs_are_refused_before_training(tmp_path, no_training, name, force, message):
    np.save(tmp_path / "in.npy", waves())
    (tmp_path / "taken.nerv").write_text("mine")
    (tmp_path / "blocked.nerv.resume").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        encode(tmp_path / "in.npy", tmp_path / name, force=force)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_full_disk_is_found_before_training(out, no_training, monkeypatch):
    usage = types.SimpleNamespace(free=1000)
    monkeypatch.setattr("shutil.disk_usage", lambda _: usage)
    with pytest.raises(InputError, match="Free some space"):
        encode(waves(), out)


def test_a_learned_start_is_adapted_and_brings_its_size(tmp_path, out):
    # The decoder starts at zero, and one inner step at this rate takes its bias to the mean frame.
    params = jax.tree.map(np.zeros_like, LINEAR.init(jax.random.key(0)))
    start = init_start(params, steps=1, rate=429 / 2)
    path, still = tmp_path / "start.safetensors", waves(1).repeat(6, 0)
    save_start(path, LearnedStart(start=start, model=LINEAR, loss=MSE, frames=4, frame_stride=1))
    assert encode(still, out, model=None, init=path, epochs=1, bits=16).psnr > 40
    with pytest.raises(InputError, match="--resize 13x11"):
        encode(waves(width=20), out, model=None, init=path, force=True)
    with pytest.raises(InputError, match="Leave out --model"):
        encode(still, out, model="nerv", init=path, force=True)


def test_a_start_adapts_on_as_many_frames_as_it_learned_for(tmp_path, out, monkeypatch):
    start, seen = init_start(LINEAR.init(jax.random.key(0)), steps=1), []
    learned = LearnedStart(start=start, model=LINEAR, loss=MSE, frames=3, frame_stride=1)
    save_start(tmp_path / "start", learned)
    monkeypatch.setattr(fitting, "_adapted", lambda *x: seen.append(x[-1].frames) or start.params)
    encode(waves(), out, model=None, init=tmp_path / "start", epochs=1)
    np.testing.assert_array_equal(seen, [waves()[::2]])


def plan_for(shape, **settings):
    video = open_video(np.broadcast_to(np.uint8(0), (*shape, 3)))
    return method_of("nerv").plan(Request(video, EncodeOptions.of(**settings), jax.devices()[0]))


def test_nervs_plan_suits_the_clip():
    small, large, long = map(plan_for, [(1, 16, 16), (130, 1080, 1920), (1000, 48, 64)])
    assert small.header.values < 3000 < 10**6 < large.header.values
    assert small.epochs >= 1000 > 20 >= large.epochs
    assert (large.header.lengths, long.header.lengths) == ([44, 43, 43], [143] * 6 + [142])


def test_params_counts_the_whole_file():
    plan = plan_for((40, 48, 64), params=60_000, segment_frames=10)
    assert plan.header.values == pytest.approx(60_000, rel=0.1)


def test_frames_that_are_not_trained_on_are_still_encoded(out):
    frames, other = waves(9), waves(9)
    other[1::2] = 255 - other[1::2]
    encode(frames, out, fit_every=2, qat=0, bits=16)
    first = jaxnerv.decode(out).frames
    assert psnr(first[1::2], frames[1::2]) > 28
    encode(other, out, fit_every=2, qat=0, bits=16, force=True)
    assert np.abs(jaxnerv.decode(out).frames[::2].astype(int) - first[::2]).max() <= 1
    with pytest.raises(InputError, match="no encoder"):
        encode(frames, out, model="nerv", fit_every=2, force=True)


def test_cnerv_encodes_a_collection_of_images_of_several_sizes(tmp_path, out):
    for index, (width, height) in enumerate([(13, 11), (20, 9), (8, 16)]):
        picture = waves(4 * index + 1, width=width, height=height)[-1]
        Image.fromarray(picture).save(tmp_path / f"{['cat', 'dog', 'owl'][index]}.png")
    report = encode(tmp_path, out, model="cnerv", params=4000, resize=(12, 10), epochs=100)
    assert (report.frames, report.model) == (3, "cnerv")
    assert report.psnr > 25
    assert not any("encoder" in name for name in NervFile(out).header.weights)
