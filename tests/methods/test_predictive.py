"""The predictive method through `encode` and `decode`. Each frame size takes long to compile."""

import json
import logging
import re
from pathlib import Path

import av
import jax
import numpy as np
import pytest

import jaxnerv
from jaxnerv import InputError, cli
from jaxnerv.codec import encoding, segments
from jaxnerv.codec.workspace import fingerprint_of
from jaxnerv.fit.pacing import Pace
from jaxnerv.format import header as headers
from jaxnerv.format.container import NervFile
from jaxnerv.methods.contract import Request
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.predictive import groups, segment_encoder, shared
from jaxnerv.methods.predictive.method import PredictiveDecoder, PredictivePlan
from jaxnerv.methods.predictive.survey import Bars
from jaxnerv.video import open_video
from tests.codec import reference_decoder
from tests.codec.clicks import packets_of
from tests.codec.fixtures import psnr
from tests.codec.test_encoding import notices

WIDTH, HEIGHT = 72, 56


def sample(name, count):
    path = jaxnerv.sample_clip(name)
    return jaxnerv.read_video(path, size=(WIDTH, HEIGHT), frames=slice(count)).frames


@pytest.fixture(scope="module")
def bird():
    return sample("cockatoo_00", 17)


@pytest.fixture(scope="module")
def bunny():
    return sample("big_buck_bunny", 5)


@pytest.fixture(scope="module")
def scenes(bird, bunny, tmp_path_factory):
    """Two scenes, their file, and its frames."""
    frames, path = np.concatenate([bunny, bird[:9]]), tmp_path_factory.mktemp("scenes") / "a.nerv"
    return frames, path, round_trip(frames, path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nerv"


def round_trip(frames, out, **options):
    report = jaxnerv.encode(frames, out, **options)
    decoded = jaxnerv.decode(out).frames
    assert (report.model, decoded.shape) == ("predictive", frames.shape)
    return decoded


def psnrs(first, second):
    return np.array([psnr(a[None], b[None]) for a, b in zip(first, second, strict=True)])


def group_lengths(path):
    file = NervFile(path)
    return [x.frames for x in groups.unpack_segment(file.read_segment(0), file.header.lengths[0])]


def write_movie(path, frames, *, crf):
    """H.264, with a tone as its sound."""
    with av.open(str(path), "w") as container:
        video = container.add_stream("libx264", 25, {"crf": str(crf)}, width=WIDTH, height=HEIGHT)
        sound = container.add_stream("aac", 8000, layout="mono")
        tone = np.sin(np.arange(320 * len(frames), dtype=np.float32))[None] / 2
        samples = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
        samples.sample_rate, samples.pts = 8000, 0
        pictures = [*(av.VideoFrame.from_ndarray(x, "rgb24") for x in frames), None]
        packets = [x for picture in pictures for x in video.encode(picture)]
        container.mux([*packets, *sound.encode(samples), *sound.encode(None)])
    return path


def plan_of(out, frames, **settings):
    request = Request(open_video(frames), EncodeOptions.of(**settings), jax.devices()[0])
    return encoding._choose_plan(request, out, b"")


@pytest.mark.parametrize("quality", [25, 34.5, 45])
def test_the_quality_is_the_psnr(bird, out, quality, caplog):
    caplog.set_level(logging.INFO, "jaxnerv")
    decoded = round_trip(bird[:4], out, quality=quality)
    assert psnr(decoded, bird[:4]) == pytest.approx(quality, abs=0.5)
    assert "PSNR" not in caplog.text


@pytest.mark.parametrize(("bpp", "segment_frames"), [(0.4, None), (2, 3)])
def test_the_size_is_met(bird, out, bpp, segment_frames, caplog):
    jaxnerv.encode(bird[:6], out, bpp=bpp, segment_frames=segment_frames)
    assert 8 * out.stat().st_size / (6 * WIDTH * HEIGHT) == pytest.approx(bpp, rel=0.03)
    assert not notices(caplog)


@pytest.mark.parametrize(("level", "bpp", "cause"), [(1, 0.01, "coarsest"), (0, 5, "need no more")])
def test_a_size_out_of_reach_is_explained(bird, out, caplog, level, bpp, cause):
    jaxnerv.encode(level * bird[:2], out, bpp=bpp)
    assert cause in notices(caplog)


def test_the_default_is_38_decibels(scenes):
    frames, _, decoded = scenes
    assert psnr(decoded, frames) == pytest.approx(38, abs=0.5)


def test_the_command_keeps_sound_and_the_inputs_size_and_says_what_that_cost(tmp_path, out, capsys):
    """What x264 makes of noise is dear to match. The black frames must not hide the loss."""
    frames = np.random.default_rng(0).integers(0, 256, (6, HEIGHT, WIDTH, 3), np.uint8)
    frames[:2] = 0
    source = write_movie(tmp_path / "in.mp4", frames, crf=30)
    assert cli.main(["encode", str(source), "-o", str(out), "--json"]) == 0
    printed = capsys.readouterr()
    report = json.loads(printed.out)
    assert report["model"] == "predictive"
    assert report["bytes"] == out.stat().st_size <= source.stat().st_size
    scores = psnrs(jaxnerv.decode(out).frames, jaxnerv.read_video(source).frames)
    assert 1 < report["quality_lost"] == pytest.approx(38 - scores[2:].mean(), abs=0.01)
    assert f"cost {report['quality_lost']:.1f} dB" in printed.err

    jaxnerv.decode(out, tmp_path / "back.mp4")
    assert packets_of(tmp_path / "back.mp4") == packets_of(source) != []
    assert cli.main(["info", str(out)]) == 0
    assert "predictive: 1 segment" in capsys.readouterr().out

    lifted = jaxnerv.encode(source, out, quality=38, audio=False, force=True)
    assert (lifted.quality_lost, lifted.audio_bytes) == (0, 0)
    assert lifted.bytes > source.stat().st_size


def test_a_generous_source_costs_no_quality(bird, tmp_path, out, caplog):
    report = jaxnerv.encode(write_movie(tmp_path / "in.mp4", bird[:4], crf=5), out)
    assert (report.psnr, report.quality_lost) == (pytest.approx(38, abs=0.5), 0)
    assert not notices(caplog)


def test_the_limit_holds_over_several_segments(bird, tmp_path, out):
    jaxnerv.encode(bird[:6], source := tmp_path / "in.nerv", quality=28)
    report = jaxnerv.encode(source, out, segment_frames=2)
    assert report.segments == 3
    assert report.bytes <= source.stat().st_size
    assert 1 < report.quality_lost == pytest.approx(38 - report.psnr)


def test_a_source_too_small_to_match_is_not_ruined_for_nothing(tmp_path, out, caplog):
    pixels = np.uint8([[[[200, 30, 90]]], [[[190, 45, 90]]], [[[20, 45, 250]]]])
    np.save(source := tmp_path / "in.npy", pixels)
    report = jaxnerv.encode(source, out)
    assert (report.width, report.height, report.quality_lost) == (1, 1, 0)
    assert np.abs(jaxnerv.decode(out).frames.astype(int) - pixels).max() <= 8
    assert "larger than the input" in notices(caplog)
    assert "Staying within" not in notices(caplog)


def test_a_scene_cut_starts_a_group(scenes):
    assert group_lengths(scenes[1]) == [5, 9]


def test_frames_are_the_same_in_any_order_and_need_only_their_group(scenes, monkeypatch):
    _, path, whole = scenes
    file, turns, read = NervFile(path), [], groups.GroupReader._read
    monkeypatch.setattr(groups.GroupReader, "_read", lambda *x: turns.append(x[0]) or read(*x))
    draw = PredictiveDecoder(file.header, None).load(file.read_segment(0), 14)
    for index in [*range(13, -1, -1), *np.random.default_rng(0).integers(0, 14, 8)]:
        turns.clear()
        np.testing.assert_array_equal(draw(index, None), whole[index])
        assert len(set(turns)) <= 1
        assert len(turns) <= (5 if index < 5 else 9)
    for wanted, most in ((slice(13, 14), 9), (slice(1, None, 3), 14), (slice(None), 14)):
        turns.clear()
        np.testing.assert_array_equal(jaxnerv.decode(path, frames=wanted).frames, whole[wanted])
        assert 0 < len(turns) <= most


def test_errors_do_not_build_up_along_a_group(bird, out, monkeypatch):
    """The decoder has the very pictures that the encoder drew from, and the last are as good."""
    outcomes, encode = [], segment_encoder.SegmentEncoder.encode
    monkeypatch.setattr(
        segment_encoder.SegmentEncoder,
        "encode",
        lambda *x: outcomes.append(encode(*x)) or outcomes[-1],
    )
    scores = psnrs(round_trip(bird, out, quality=35), bird)
    assert group_lengths(out) == [17]
    (*_, written) = (x for x in outcomes if x.data == NervFile(out).read_segment(0))
    np.testing.assert_allclose(scores, written.psnrs, atol=1e-3)
    assert scores.mean() == pytest.approx(35, abs=0.5)
    assert scores.min() > 32


def test_motion_is_followed(out):
    picture = jaxnerv.read_video(jaxnerv.sample_clip(), frames=slice(1)).frames[0, 100:, 100:]
    pan = np.stack([picture[at : at + HEIGHT, 2 * at : 2 * at + WIDTH] for at in range(8)])
    one, eight = (jaxnerv.encode(x, out, force=True).bytes for x in (pan[:1], pan))
    assert eight < 2 * one


def test_the_bytes_do_not_depend_on_threads(bird, out, monkeypatch):
    files = []
    for threads in (1, 4):
        monkeypatch.setattr(segment_encoder, "core_count", lambda count=threads: count)
        jaxnerv.encode(bird[:7], out, quality=35, force=True)
        files.append(out.read_bytes())
    assert files[0] == files[1]


@pytest.mark.parametrize("count", [1, 2])
def test_the_shortest_clips_have_the_quality(bird, out, count):
    assert psnr(round_trip(bird[:count], out), bird[:count]) == pytest.approx(38, abs=0.5)


def test_odd_sides_are_good_to_their_edges(bird, out):
    frames = bird[:3, :-3, :-5]  # as many cells as the others, so that less compiles
    decoded = round_trip(frames, out)
    assert psnr(decoded, frames) == pytest.approx(38, abs=0.5)
    assert psnr(decoded[:, -1:], frames[:, -1:]) > 33
    assert psnr(decoded[:, :, -1:], frames[:, :, -1:]) > 33


@pytest.mark.parametrize("quality", [25, 45])
def test_pure_noise_has_the_quality(out, quality):
    frames = np.random.default_rng(0).integers(0, 256, (2, HEIGHT, WIDTH, 3), np.uint8)
    decoded = round_trip(frames, out, quality=quality)
    assert psnr(decoded, frames) == pytest.approx(quality, abs=0.5)


@pytest.mark.parametrize("level", [0, 255])
def test_flat_frames_are_exact_and_nearly_free(out, level):
    frames = np.full((4, HEIGHT, WIDTH, 3), level, np.uint8)
    np.testing.assert_array_equal(round_trip(frames, out, quality=25), frames)
    assert out.stat().st_size < 300


def test_a_fade_ends_in_black_which_the_other_frames_do_not_pay_for(bird, out):
    gains = np.array([1, 1, 0.8, 0.6, 0.4, 0.2, 0, 0, 1])[:, None, None, None]
    frames = np.rint(bird[:9] * gains).astype(np.uint8)
    decoded, is_lit = round_trip(frames, out, quality=30), gains.ravel() > 0
    assert not decoded[~is_lit].any()
    assert psnr(decoded[is_lit], frames[is_lit]) == pytest.approx(30, abs=0.5)


def test_black_bars_stay_black(bird, out):
    frames = np.pad(bird[:3], [(0, 0), (12, 7), (0, 3), (0, 0)])
    decoded = round_trip(frames, out)
    assert psnr(decoded, frames) == pytest.approx(38, abs=0.5)
    assert not any(x.any() for x in (decoded[:, :12], decoded[:, -7:], decoded[:, :, -3:]))
    assert np.array_equal(reference_decoder.decode(out.read_bytes()), decoded)


@pytest.mark.parametrize("bars", [[28, 28, 0, 0], [0, 0, -1, 0], [0, 0, 0], [1.0, 0, 0, 0], "bars"])
def test_bars_that_leave_no_picture_are_refused(bars):
    with pytest.raises(ValueError, match="bars"):
        Bars.of({"size": [72, 56], "bars": bars})


def test_a_black_segment_leaves_its_bytes_to_the_others(bird, out):
    frames = np.concatenate([0 * bird[:4], bird[:4]])
    assert jaxnerv.encode(frames, out, bpp=0.7, segment_frames=4).bpp == pytest.approx(
        0.7, rel=0.03
    )


def test_an_interrupted_encode_resumes_to_the_same_bytes(bird, tmp_path, out, monkeypatch):
    frames, options, lengths = bird[:5], {"segment_frames": 2, "quality": 35}, []
    decoded = round_trip(frames, tmp_path / "whole.nerv", **options)
    assert psnr(decoded, frames) == pytest.approx(35, abs=0.5)
    report, encode = segments._Run.report, PredictivePlan.encode_segment

    def stop_in(index):
        def stopping(run, done):
            run.stops.extend([2] * (run.index == index))
            report(run, done)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stopped:
            patch.setattr(segments._Run, "report", stopping)
            jaxnerv.encode(frames, out, **options)
        assert not out.exists()
        return str(stopped.value)

    assert "before any work could be saved" in stop_in(0)
    assert f"{out}.resume" in stop_in(2)
    monkeypatch.setattr(
        PredictivePlan, "encode_segment", lambda *x: lengths.append(len(x[1])) or encode(*x)
    )
    jaxnerv.encode(frames, out, **options)
    assert lengths == [1]
    assert out.read_bytes() == (tmp_path / "whole.nerv").read_bytes()
    assert not Path(f"{out}.resume").exists()


def test_progress_only_rises_and_ends_whole(bird, out, monkeypatch):
    shares = []
    monkeypatch.setattr(Pace, "report", lambda pace, segment, done: shares.append(done))
    np.save(source := out.with_suffix(".npy"), bird[:2, :1, :1])  # its limit is given up
    jaxnerv.encode(source, out)
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] == 1


def test_saved_work_is_for_one_target_only(bird, out):
    def name(**settings):
        return fingerprint_of(b"", plan_of(out, bird, **settings), EncodeOptions.of(**settings))

    assert len({name(), name(quality=30), name(bpp=1), name(bpp=2), name(segment_frames=4)}) == 5


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({}, "13bdd8b9eb48d58e"),
        ({"quality": 35}, "ac886b6d105d4b8c"),
        ({"bpp": 0.5}, "3858f555d17f049f"),
    ],
)
def test_work_that_the_released_default_began_is_finished_with_grid(out, settings, name):
    """The names are those that release 0.1 gives to this work."""
    frames = np.zeros((6, 60, 80, 3), np.uint8)
    Path(f"{out}.resume").mkdir()
    assert plan_of(out, frames, **settings).header.name == "predictive"
    Path(f"{out}.resume/{name}-0.fit").touch()
    assert plan_of(out, frames, **settings).header.name == "grid"


CHOICES = {
    "predictive": [{}, {"quality": 30}, {"bpp": 1}, {"segment_frames": 2}, {"model": "predictive"}],
    "grid": [{"params": 5000}, {"init": "none"}, {"epochs": 2}, {"seconds": 9}, {"seed": 1}],
    "nerv": [{"bits": 8}, {"code_bits": 8}, {"per_channel": True}, {"prune": 0.4}, {"qat": 0}],
    "cavinr": [{"weights": "cavinr-small"}],
}


@pytest.mark.parametrize(("model", "choices"), CHOICES.items(), ids=CHOICES)
def test_flags_choose_the_model_that_reads_them(bird, out, model, choices):
    assert {plan_of(out, bird[:4], **x).header.name for x in choices} == {model}


@pytest.mark.parametrize(
    "flag", [*CHOICES["grid"], *CHOICES["nerv"], {"fit_every": 2}], ids=lambda x: next(iter(x))
)
def test_a_flag_that_it_does_not_read_is_refused(bird, out, flag):
    with pytest.raises(InputError, match=f"--{next(iter(flag)).replace('_', '-')} does not apply"):
        jaxnerv.encode(bird, out, model="predictive", **flag)


def test_a_change_of_model_for_want_of_memory_gets_a_notice(bird, out, monkeypatch, caplog):
    monkeypatch.setattr("jaxnerv.methods.predictive.method._ENCODING_BYTES", 1e12)
    assert plan_of(out, bird).header.name == "grid"
    assert re.search("Using grid.*GB of memory", notices(caplog))
    with pytest.raises(InputError, match="GB of memory"):
        plan_of(out, bird, model="predictive")


def test_an_unknown_model_gets_a_list_with_this_one(bird, out):
    with pytest.raises(InputError, match=r"Choose from predictive, nerv.*grid"):
        jaxnerv.encode(bird, out, model="predictve", quality=30)


@pytest.mark.parametrize("task", ["denoise", "interpolate", "upscale"])
def test_the_tasks_refuse_it(bird, task):
    with pytest.raises(InputError, match=r"predictive is .*for compression only"):
        getattr(jaxnerv, task)(bird, model="predictive")


def test_a_decoder_without_the_feature_names_it(scenes, monkeypatch):
    monkeypatch.setattr(headers, "PREDICTIVE", "another")
    with pytest.raises(InputError, match="needs the feature 'predictive'"):
        NervFile(scenes[1])


def test_a_file_names_the_networks_that_it_needs(scenes, bird, tmp_path, out):
    tensors = shared.FORMAT.load(shared.DEFAULT, lambda _, tensors: tensors)
    tensors["cleanup"] = jax.tree.map(lambda x: x - np.sign(x) * (abs(x) > 20), tensors["cleanup"])
    shared.FORMAT.save(own := tmp_path / "own.safetensors", {}, tensors)
    report = jaxnerv.encode(bird[:2], out, model="predictive", weights=own)
    frames = jaxnerv.decode(out, weights=own).frames
    assert psnr(frames, bird[:2]) == pytest.approx(report.psnr, abs=1e-3)
    assert jaxnerv.info(out).model == "predictive"
    with pytest.raises(InputError, match="decode --weights"):
        jaxnerv.decode(out)
    with pytest.raises(InputError, match="leave it out"):
        jaxnerv.decode(scenes[1], weights=own)
