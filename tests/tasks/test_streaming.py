"""Streaming, with toy restorers whose results plain NumPy can state."""

import dataclasses
import logging
import math
import signal
import subprocess
import sys
import threading
import weakref
from fractions import Fraction
from pathlib import Path

import av
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnerv
from jaxnerv import InputError
from jaxnerv.run.signals import Interrupted
from jaxnerv.tasks import chunks
from jaxnerv.tasks.destination import Destination
from jaxnerv.tasks.inputs import Input
from jaxnerv.tasks.scoring import Reference, Scorer
from jaxnerv.tasks.streaming import stream
from jaxnerv.video import Video, open_video
from jaxnerv.video.timing import Timing
from tests.codec.fixtures import psnr, waves
from tests.video import synthetic

NOISE = synthetic.noise(144, 8, 6)


@dataclasses.dataclass
class Mean:
    """Of all the frames within reach, so that any missing context shows."""

    reach: int = 2
    identity: str = "mean"
    zoom: int = 1
    fails_at: np.ndarray | None = None
    made: list = dataclasses.field(default_factory=list)

    def __call__(self, frames, places, holes):
        (device,) = jnp.zeros(()).devices()
        for place in places:
            assert 0 <= place <= len(frames) - 1
            if self.fails_at is not None and np.array_equal(frames[int(place)], self.fails_at):
                raise KeyboardInterrupt
            near = slice(max(int(place) - self.reach, 0), math.ceil(place) + self.reach + 1)
            shown = 1 if holes is None else ~np.array(holes[near])[..., None]
            self.made.append(device)
            mean = np.uint8(np.mean(np.array(frames[near]) * shown, 0))
            yield mean.repeat(self.zoom, 0).repeat(self.zoom, 1)


def whole(frames, places=None, holes=None, **settings):
    places = range(len(frames)) if places is None else places
    return np.stack(list(Mean(**settings)(frames, places, holes)))


def run(source, restorer, path=None, **options):
    return stream(open_video(source), restorer, Destination(path=path), label="toy", **options)


def interrupt(source, path, at=110, **options):
    fails_at = jaxnerv.read_video(source).frames[at]
    with pytest.raises(Interrupted, match="Run the same command"):
        run(source, Mean(fails_at=fails_at), path, **options)
    assert not path.exists()


@pytest.mark.parametrize(("count", "reach"), [(1, 3), (5, 12), (48, 3), (144, 0), (144, 2)])
@pytest.mark.parametrize("devices", [1, 8])
def test_chunks_give_what_the_whole_video_would(count, reach, devices):
    frames, restorer = NOISE[:count], Mean(reach, zoom=2)
    holes = frames[..., 0] > 200
    result = run(frames, restorer, holes=holes, zoom=2, devices=jax.devices()[:devices])
    np.testing.assert_array_equal(result.frames, whole(frames, None, holes, reach=reach, zoom=2))
    assert len(restorer.made) == count
    assert set(restorer.made) == set(jax.devices()[: min(devices, count)])


def test_places_may_crowd_repeat_and_skip(tmp_path):
    places = np.concatenate([np.arange(0, 9, 0.125), [9, 9, 60.5, 61, 130.25, 143, 143]])
    timing = Timing.constant(len(places), 30)
    run(NOISE, Mean(), tmp_path / "out.npy", places=places, timing=timing)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), whole(NOISE, places))
    cut = chunks.cut(places, reach=2, workers=1, frame_bytes=1, zoom=1)
    assert max(x[-1] - x[0] for x in cut) < 40


def test_two_threads_share_a_short_video_evenly(monkeypatch):
    monkeypatch.setattr(chunks, "core_count", lambda: 2)
    both, lengths = threading.Barrier(2, timeout=30), []

    class Meeting(Mean):
        def __call__(self, frames, places, holes):
            both.wait()
            lengths.append(len(places))
            return super().__call__(frames, places, holes)

    run(NOISE[:48], Meeting(3))
    assert lengths == [24, 24]


def test_large_frames_get_short_chunks():
    cut = chunks.cut(np.arange(600), reach=3, workers=2, frame_bytes=3 * 3840 * 2160, zoom=1)
    assert {len(x) for x in cut} == {6}


def test_the_input_is_read_once_and_few_frames_are_held(tmp_path):
    references, held = [], []

    class Counted:
        def timing(self):
            return Timing.constant(len(NOISE), 25)

        def __iter__(self):
            for frame in map(np.copy, NOISE):
                references.append(weakref.ref(frame))
                held.append(sum(x() is not None for x in references))
                yield frame

    run(NOISE, Mean(1), tmp_path / "out.npy", given=Counted())
    assert len(held) == len(NOISE)
    assert max(held) < 40


def test_a_restorer_that_leaves_out_a_frame_is_caught(tmp_path):
    class Short(Mean):
        def __call__(self, frames, places, holes):
            return super().__call__(frames, places[1:], holes)

    with pytest.raises(ValueError, match="longer"):
        run(NOISE, Short(), tmp_path / "out.mp4")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.npy", "a.mp4", "a.mkv", "a.webm", "a.y4m", "folder"])
def test_resuming_gives_the_same_frames_without_redoing_them(name, tmp_path):
    (tmp_path / "once").mkdir()
    run(NOISE, Mean(), tmp_path / "once" / name)
    interrupt(NOISE, tmp_path / name)
    run(NOISE, restorer := Mean(), tmp_path / name, devices=jax.devices())
    assert len(restorer.made) == (34 if name == "folder" else 48)
    once, resumed = (jaxnerv.read_video(tmp_path / x / name) for x in ("once", ""))
    np.testing.assert_array_equal(resumed.frames, once.frames)
    assert resumed.timing == Timing.constant(144, 25)
    if name in ("a.npy", "folder"):
        np.testing.assert_array_equal(resumed.frames, whole(NOISE))
    assert {x.name for x in tmp_path.iterdir()} == {"once", name}


@pytest.mark.parametrize(("inside", "name"), [("", "new/"), ("", "empty/"), ("empty", ".")])
def test_work_is_saved_beside_a_folder_however_it_is_named(inside, name, tmp_path, monkeypatch):
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / inside)
    run(NOISE, Mean(), name)
    np.testing.assert_array_equal(jaxnerv.read_video(name).frames, whole(NOISE))


@pytest.mark.parametrize(
    ("change", "redone"),
    [("restorer", 144), ("first frame", 144), ("context", 144), ("later", 96), ("hole", 96)],
)
def test_work_on_other_input_or_settings_is_not_reused(change, redone, tmp_path):
    frames, holes, path = NOISE.copy(), np.zeros(NOISE.shape[:3], bool), tmp_path / "out.npy"
    interrupt(frames, path, holes=holes)
    if at := {"first frame": [0], "context": [49], "later": [50]}.get(change):
        frames[at] //= 2
    holes[70] = change == "hole"
    restorer = Mean(identity="other" if change == "restorer" else "mean")
    run(frames, restorer, path, holes=holes)
    np.testing.assert_array_equal(np.load(path), whole(frames, None, holes))
    assert len(restorer.made) == redone
    assert list(tmp_path.iterdir()) == [path]


def test_a_signal_stops_the_work_and_a_damaged_part_is_made_again(tmp_path):
    path, folder = tmp_path / "out.npy", tmp_path / "out.npy.resume"

    def holes():
        for frame in NOISE:
            if len(list(folder.glob("*-*.segment"))) == 1:
                signal.raise_signal(signal.SIGTERM)
            yield frame[..., 0] > 255

    with pytest.raises(Interrupted, match=r"work so far in .*resume") as stop:
        run(NOISE, Mean(), path, holes=holes())
    assert stop.value.signal_number == signal.SIGTERM
    (part,) = folder.iterdir()
    part.write_bytes(part.read_bytes()[:-1])
    run(NOISE, restorer := Mean(), path, holes=NOISE[..., 0] > 255)
    assert len(restorer.made) == 144
    np.testing.assert_array_equal(np.load(path), whole(NOISE))


def test_a_killed_process_leaves_only_work_that_can_be_resumed(tmp_path):
    script = """
import os, sys
from jaxnerv.codec.workspace import Workspace
from tests.tasks.test_streaming import NOISE, Mean, run
save = Workspace.save_segment
Workspace.save_segment = lambda *x: os._exit(9) if x[1] == 2 else save(*x)
run(NOISE, Mean(), sys.argv[1])
"""
    path, root = tmp_path / "out.mp4", Path(__file__).parents[2]
    assert subprocess.run([sys.executable, "-c", script, path], cwd=root).returncode == 9
    run(NOISE, restorer := Mean(), path)
    assert (len(restorer.made), jaxnerv.info(path).frames) == (48, 144)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("is_same", [True, False])
def test_scores_cover_the_whole_video_after_resuming(is_same, tmp_path):
    scores, clean, path = {}, NOISE[::-1], tmp_path / "out.mp4"
    first = Reference(clean if is_same else NOISE, scores.update)
    interrupt(NOISE, path, scorer=Scorer(first, Input(NOISE)))
    assert not scores
    run(NOISE, again := Mean(), path, scorer=Scorer(Reference(clean, scores.update), Input(NOISE)))
    assert len(again.made) == (48 if is_same else 144)
    assert scores["psnr_before"] == pytest.approx(psnr(NOISE, clean), abs=1e-3)
    assert scores["psnr_after"] == pytest.approx(psnr(whole(NOISE), clean), abs=1e-3)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm"])
@pytest.mark.parametrize("is_even", [True, False])
def test_a_joined_movie_is_as_good_as_one_written_at_once(suffix, is_even, tmp_path):
    frames = waves(97, width=32, height=24)
    uneven = Timing.from_durations(np.arange(97) % 3 + 2, Fraction(1, 100))
    timing = Timing.constant(97, Fraction(30000, 1001)) if is_even else uneven
    video = Video(frames, timing, Fraction(4, 3))
    paths = [tmp_path / f"{x}{suffix}" for x in ("joined", "once")]
    run(video, Mean(0), paths[0])
    jaxnerv.write_video(paths[1], video)
    joined, once = map(jaxnerv.read_video, paths)
    assert (joined.timing, joined.pixel_aspect) == (once.timing, Fraction(4, 3))
    worst = [min(map(psnr, x.frames[:, None], frames[:, None])) for x in (joined, once)]
    assert worst[0] > worst[1] - 0.5
    sought = list(open_video(paths[0]).frames_at([33, 70, 96]))
    np.testing.assert_array_equal(sought, joined.frames[[33, 70, 96]])


@pytest.mark.parametrize("count", [10, 60])
def test_sound_is_copied_and_cut_to_the_frames(count, tmp_path, caplog):
    samples = np.random.default_rng(0).integers(-9000, 9000, (1, 320 * 70), np.int16)
    with av.open(str(tmp_path / "in.mkv"), "w") as container:
        picture = synthetic.add_video(container, NOISE)
        sound = container.add_stream("pcm_s16le", 8000, layout="mono")
        for index, run_of_samples in enumerate(np.split(samples, 70, 1)):
            frame = av.AudioFrame.from_ndarray(run_of_samples, "s16", "mono")
            frame.sample_rate, frame.pts = 8000, 320 * index
            container.mux(sound.encode(frame))
        synthetic.mux_video(container, picture, NOISE[:70])
    video = open_video(tmp_path / "in.mkv", frames=slice(5, 5 + count))
    for name in ("out.mkv", "out.npy"):
        stream(video, Mean(), Destination(path=tmp_path / name), label="toy")
    with av.open(str(tmp_path / "out.mkv")) as container:
        heard = np.hstack([x.to_ndarray() for x in container.decode(audio=0)])
    np.testing.assert_array_equal(heard, samples[:, 320 * 5 : 320 * (5 + count)])
    (notice,) = (x.message for x in caplog.records if x.levelno == logging.WARNING)
    assert "out.npy: this format holds no audio" in notice


@pytest.mark.parametrize(
    ("name", "message"), [("a_9x9.yuv", "would hold frames of 8x6"), ("a.png", "one frame")]
)
def test_an_unfit_output_is_refused_before_any_work(name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run(NOISE, restorer := Mean(), tmp_path / name)
    assert not restorer.made
    assert not any(tmp_path.iterdir())


def test_a_gif_is_written_directly_and_not_resumed(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(NOISE, Mean(fails_at=NOISE[110]), tmp_path / "out.gif")
    assert not any(tmp_path.iterdir())
