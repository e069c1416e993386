import subprocess
import sys
import tracemalloc
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest

from jaxnerv.errors import InputError
from jaxnerv.video import Video, open_video, read_video, write_video
from jaxnerv.video.colour import ColourConverter
from jaxnerv.video.readers.container import ContainerReader
from jaxnerv.video.timing import Timing
from tests.video.synthetic import encode, gradients, noise


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("clip") / "v.mkv"
    return encode(path, noise(10), codec="ffv1", pix_fmt="bgr0")


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.mark.parametrize(
    "frames", [np.s_[:], np.s_[2:5], np.s_[9:], np.s_[4:99], np.s_[-3:], np.s_[1:-1:3]]
)
def test_ranges_are_those_of_python(clip, frames):
    source = open_video(clip, frames=frames)
    assert source.timing() == Timing.constant(10, 25)[frames]
    for _ in range(2):
        assert np.array_equal(list(source), noise(10)[frames])


@pytest.mark.parametrize("frames", [np.s_[10:], np.s_[3:3], np.s_[::-1], np.s_[::0]])
def test_a_range_without_frames_is_refused(clip, frames):
    with pytest.raises(InputError, match="range"):
        read_video(clip, frames=frames)


def test_reading_takes_one_pass_and_converts_only_what_is_wanted(clip):
    with spy(ContainerReader, "walk") as walk, spy(ColourConverter, "to_rgb") as convert:
        read_video(clip, frames=slice(4, 7))
    assert walk.call_count == 1
    assert convert.call_count == 1 + 3  # Opening tries the first frame.


def test_an_abandoned_pass_leaves_no_wrong_timing(clip):
    source = open_video(clip)
    next(iter(source))
    assert len(source.timing()) == 10
    assert source.byte_size == clip.stat().st_size


def test_resizing_is_antialiased():
    stripes = np.zeros((1, 30, 90, 3), np.uint8)
    stripes[:, :, ::2] = 255
    small = read_video(stripes, size=(18, 6)).frames
    assert small.shape == (1, 6, 18, 3)
    assert np.abs(small[:, :, 2:-2] - 127.5).max() < 3


def test_a_video_keeps_its_timing_unless_fps_is_given():
    video = Video(noise(3), Timing([0, 1, 5], Fraction(1, 10), 2), Fraction(2))
    again = read_video(video, frames=slice(1, None))
    assert (again.timing, again.pixel_aspect) == (video.timing[1:], 2)
    assert read_video(video, fps=12).timing == Timing.constant(3, 12)


def test_a_video_too_large_for_memory_is_refused(clip, monkeypatch):
    monkeypatch.setattr("jaxnerv.video.read._memory_limit", lambda: noise(5).nbytes)
    with pytest.raises(InputError, match="open_video"):
        read_video(clip)


@pytest.mark.parametrize("name", ["v.mp4", "v.npy"])
def test_streaming_holds_only_a_few_frames(tmp_path, name):
    frame = gradients(1, 160, 120)[0]
    write_video(tmp_path / name, [frame])  # Loads the libraries.
    tracemalloc.start()
    try:
        write_video(tmp_path / name, (frame.copy() for _ in range(100)), force=True)
        count = sum(1 for _ in open_video(tmp_path / name))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert count == 100
    assert peak < 25 * frame.nbytes


def test_importing_loads_nothing_heavy():
    code = "import sys, jaxnerv.video; print({'av', 'jax', 'PIL', 'pydicom'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("stored", "aspect", "resized"),
    [
        ((48, 32), 1, (24, 16)),
        ((32, 48), 1, (16, 24)),
        ((24, 32), 2, (24, 16)),
        ((99, 1), 1, (24, 1)),
    ],
)
def test_one_number_is_the_longer_side_as_displayed(stored, aspect, resized):
    video = Video(gradients(2, *stored), Timing.constant(2, 25), Fraction(aspect))
    assert read_video(video, size=24).frames.shape == (2, *resized[::-1], 3)
    with pytest.raises(InputError, match="not supported"):
        read_video(video, size=0)
