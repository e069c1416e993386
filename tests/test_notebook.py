import base64
import re

import pytest

import jaxnerv
from jaxnerv import notebook
from tests.codec.fixtures import GOLDEN
from tests.video.synthetic import error, gradients


def test_videos_play_back_and_labels_stay_text(tmp_path):
    page = notebook.show({'<b x="1">': gradients(), "file": GOLDEN / "nerv.nerv"})._repr_html_()
    assert "<b " not in page
    assert "&lt;b x=&quot;1&quot;&gt;" in page
    first, _ = re.findall(r'base64,([^"]+)', page)
    (tmp_path / "a.mp4").write_bytes(base64.b64decode(first))
    assert error(jaxnerv.read_video(tmp_path / "a.mp4").frames, gradients()) < 3


def test_a_failed_command_stops_the_notebook(capsys):
    notebook.run("info", jaxnerv.sample_clip())
    assert "60 frames of 320x240" in capsys.readouterr().out
    with pytest.raises(RuntimeError, match="status 1"):
        notebook.run("info", "nowhere.mp4")


def test_an_unknown_sample_is_refused():
    with pytest.raises(jaxnerv.InputError, match="cockatoo_00"):
        jaxnerv.sample_clip("../CREDITS")
