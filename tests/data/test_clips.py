import threading

import numpy as np
import pytest

from jaxnerv.data.clips import ClipSet, ClipShape
from jaxnerv.data.loader import load_ahead
from jaxnerv.errors import InputError
from jaxnerv.video.source import VideoSource

SHAPE = ClipShape(size=(8, 6), frames=3, stride=2)


def save(path, *shape, seed=0):
    video = np.random.default_rng(seed).integers(0, 256, (*shape, 3), np.uint8)
    np.save(path, video)
    return video


def test_an_opening_is_the_block_mean_of_the_centre(tmp_path):
    video = save(tmp_path / "a.npy", 9, 24, 48)
    [(_, clip)] = ClipSet([tmp_path / "a.npy"], SHAPE).openings()
    truth = video[0:5:2, :, 8:40].reshape(3, 6, 4, 8, 4, 3).mean((2, 4))
    np.testing.assert_allclose(clip, truth, atol=2)


@pytest.mark.parametrize("source", [(1, 3, 3), (2, 50, 7), (4, 6, 8), (40, 11, 90)])
@pytest.mark.parametrize("augment", ["none", "mild", "strong"])
def test_any_video_gives_the_shape(tmp_path, source, augment):
    save(tmp_path / "a.npy", *source)
    clip = ClipSet([tmp_path / "a.npy"], SHAPE).sample(np.random.default_rng(0), augment=augment)
    assert (clip.shape, clip.dtype) == ((3, 6, 8, 3), np.uint8)


def test_samples_vary_but_depend_on_neither_cache_nor_broken_clips(tmp_path, caplog):
    paths = [tmp_path / f"{index}.npy" for index in range(4)]
    for seed, path in enumerate(paths):
        save(path, 8, 12, 16, seed=seed)
    paths[1].write_bytes(b"not a video")

    def draw(clips, seed):
        return clips.sample(np.random.default_rng(seed), augment="strong").tobytes()

    warm = ClipSet(paths, SHAPE)
    drawn = [draw(warm, seed) for seed in range(20)]
    assert len(set(drawn)) == 20
    assert warm.unreadable == {paths[1]}
    assert caplog.text.count("Skipping an unreadable clip (1 so far)") == 1
    assert drawn == [draw(ClipSet(paths, SHAPE, cache_bytes=0), seed) for seed in range(20)]


def test_the_cache_holds_no_more_than_its_bytes(tmp_path, monkeypatch):
    paths = [tmp_path / f"{index}.npy" for index in range(3)]
    one_video = max(save(path, 8, 12, 16).nbytes for path in paths)
    read, frames_at = [], VideoSource.frames_at
    monkeypatch.setattr(VideoSource, "frames_at", lambda *x: read.append(1) or frames_at(*x))

    def decodes(videos_held):
        read.clear()
        clips = ClipSet(paths, SHAPE, cache_bytes=videos_held * one_video)
        for seed in range(30):
            clips.sample(np.random.default_rng(seed), augment="none")
        return len(read)

    assert decodes(3) == 3 < decodes(2) < decodes(0) == 30


def test_draws_come_from_every_part_of_a_long_video(tmp_path):
    np.save(tmp_path / "a.npy", np.tile(np.uint8(np.arange(2000) // 200)[:, None, None], (6, 8)))
    clips = ClipSet([tmp_path / "a.npy"], SHAPE)
    drawn = [clips.sample(np.random.default_rng(seed), augment="mild") for seed in range(80)]
    assert {x.min() for x in drawn} == set(range(10))


@pytest.mark.parametrize("workers", [1, 5])
def test_any_number_of_workers_loads_the_same_batches_in_order(tmp_path, workers):
    paths = [tmp_path / f"{index}.npy" for index in range(4)]
    for seed, path in enumerate(paths):
        save(path, 8, 12, 16, seed=seed)

    def drawing(clips):
        return lambda step: clips.sample(np.random.default_rng(step), augment="strong")

    loaded = list(load_ahead(drawing(ClipSet(paths, SHAPE)), range(7, 40), workers=workers))
    np.testing.assert_array_equal(loaded, list(map(drawing(ClipSet(paths, SHAPE)), range(7, 40))))


def test_workers_load_side_by_side():
    all_there = threading.Barrier(3, timeout=60)
    assert sorted(load_ahead(lambda _: all_there.wait(), range(3), workers=3)) == [0, 1, 2]


def test_a_set_with_nothing_readable_is_an_error(tmp_path):
    paths = [tmp_path / "a.mp4", tmp_path / "b.mp4"]
    for path in paths:
        path.write_bytes(b"text")
    with pytest.raises(InputError, match="None of the 2 clips"):
        ClipSet(paths, SHAPE).sample(np.random.default_rng(0), augment="none")
