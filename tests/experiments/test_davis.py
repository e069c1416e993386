import numpy as np
import pytest
from PIL import Image

from experiments.assets import davis
from jaxnerv import InputError, read_video


def test_the_middle_of_the_first_frames_is_cut_and_nothing_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(davis, "CLIPS", {"blackswan": ("swan", 2)})
    with pytest.raises(InputError, match="no clip blackswan"):
        davis.cut_all(tmp_path, tmp_path / "out")
    (tmp_path / "blackswan").mkdir()
    for index in range(3):
        frame = np.full((480, 854, 3), 255, np.uint8)
        frame[:, 100:754] = 40 * index
        Image.fromarray(frame).save(tmp_path / "blackswan" / f"{index:05}.jpg", quality=100)
    davis.cut_all(tmp_path, tmp_path / "out")
    frames = read_video(tmp_path / "out" / "davis_swan_00.mp4").frames
    expected = np.broadcast_to(np.reshape([0, 40], (2, 1, 1, 1)), (2, 240, 320, 3))
    np.testing.assert_allclose(frames, expected, atol=3)
    with pytest.raises(InputError, match="already exists"):
        davis.cut_all(tmp_path, tmp_path / "out")


def test_the_clips_are_those_of_our_tables(shared):
    ours = {x.name for x in shared.glob("clips/natural/test/davis_*")}
    assert {f"davis_{name}_00.mp4" for name, _ in davis.CLIPS.values()} == ours
