"""Everything that fits a clip from a start holds only as many frames as the memory allows."""

import contextlib

import numpy as np
import pytest

import jaxnerv
from experiments.metanerv import baselines, studies
from jaxnerv import learn
from jaxnerv.fit import training
from jaxnerv.metanerv import memory
from jaxnerv.metanerv.config import PRESETS
from tests.codec.fixtures import waves


class StoppedError(Exception):
    pass


def test_the_papers_clips_are_cut_into_chunks_and_small_ones_are_not():
    paper, small = (
        memory.chunk_for(x.model, x.inner_loss, frames=x.frames)
        for x in (PRESETS["paper"], PRESETS["small"])
    )
    assert 2 <= paper <= 8
    assert small is None


@pytest.mark.parametrize("user", ["table3", "adam", "encode"])
def test_chunks_reach_every_loss(user, tmp_path, monkeypatch):
    chunks, wanted = [], 2 if user == "adam" else 1

    def spy(config, *, loss, chunk=None):
        chunks.append(chunk)
        if len(chunks) == wanted:
            raise StoppedError

    monkeypatch.setattr(memory, "_frame_bytes", lambda *_: memory._CHUNK_BYTES // 3)
    monkeypatch.setattr(baselines, "mean_curve", lambda *_: [])
    monkeypatch.setattr(training._Trainer, "checked", lambda _, fit: fit)
    for module in (learn, training):
        monkeypatch.setattr(module, "clip_loss", spy)
    np.save(clip := tmp_path / "clip.npy", waves(8, width=80, height=60))
    with contextlib.suppress(StoppedError):
        if user == "table3":
            studies.transfer(["natural"], [clip])
        elif user == "adam":
            baselines.steps_to_match(jaxnerv.load_start("natural"), clip)
        else:
            jaxnerv.encode(clip, tmp_path / "out.nerv", init="natural", epochs=1)
    assert chunks == [3] * wanted
