"""A job is started again from a copy of its folder at each moment that a kill could have left."""

import os
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jaxnerv
from jaxnerv import InputError
from jaxnerv.methods.table import METHODS
from jaxnerv.run.checkpoints import Checkpoints
from jaxnerv.tasks.destination import Destination
from jaxnerv.tasks.streaming import stream
from jaxnerv.video import open_video
from tests.methods.toy import ToyMethod
from tests.tasks.test_streaming import NOISE, Mean

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs locks")


def files_in(folder):
    return {x.relative_to(folder): x.is_file() and x.read_bytes() for x in folder.rglob("*")}


def states_of(job, folder):
    """What the folder holds before each file or folder is made, renamed or removed."""
    states = []

    def watched(change, *arguments, **options):
        if (state := files_in(folder)) not in states:
            states.append(state)
        return change(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        for name in ("mkdir", "open", "replace", "rmdir", "unlink"):
            patch.setattr(os, name, partial(watched, getattr(os, name)))
        job()
    return states


def put_back(state, folder):
    shutil.rmtree(folder)
    folder.mkdir()
    for name, data in sorted(state.items()):
        (folder / name).mkdir() if data is False else (folder / name).write_bytes(data)


def encode(path, force=False):
    jaxnerv.encode(NOISE[:4], path, model="toy", segment_frames=2, force=force)


def restore(path, force=False):
    destination = Destination(path=path, force=force)
    destination.check()
    stream(open_video(NOISE[:4]), Mean(), destination, label="toy")


@pytest.mark.parametrize("name", ["a.nerv", "a.npy", "a.mp4", "a.gif", "new", "empty"])
def test_an_output_is_whole_and_the_same_call_finishes_it(name, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "toy", ToyMethod())
    monkeypatch.setattr("jaxnerv.video.parts.PART_FRAMES", 2)
    (tmp_path / "empty").mkdir()
    job = partial(encode if name == "a.nerv" else restore, tmp_path / name)
    states, last = states_of(job, tmp_path), files_in(tmp_path)
    assert len(states) > 3
    for state in states:
        assert all(state[x] == last[x] for x in state.keys() & last.keys())
        put_back(state, tmp_path)
        try:
            job()
        except InputError as error:
            assert "already exists" in str(error) and state.keys() >= last.keys()
            job(force=True)
        assert files_in(tmp_path) == last


def test_a_checkpoint_is_whole_or_passed_over(tmp_path, monkeypatch):
    def save(folder, args):  # Orbax's threads would change the folder while it is being copied
        folder.mkdir()
        (folder / "half").touch()
        (folder / "whole").touch()

    checkpoints = Checkpoints(tmp_path)
    monkeypatch.setattr(type(checkpoints._orbax), "save", staticmethod(save))
    for step in (1, 2):
        checkpoints.save(step, np.zeros(1))
    states, last = (
        states_of(partial(checkpoints.save, 3, np.zeros(1)), tmp_path),
        files_in(tmp_path),
    )
    assert len(states) > 6
    for state in states:
        whole = [x.parent for x in state if x.name == "commit_success.txt"]
        assert Path("2") in whole and all(x / "default" / "whole" in state for x in whole)
        put_back(state, tmp_path)
        Checkpoints(tmp_path).save(3, np.zeros(1))
        assert files_in(tmp_path) == last
