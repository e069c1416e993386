import csv

import numpy as np
import pytest

from jaxnerv.video import RawFormat, read_video
from tests.codec.fixtures import psnr

OPTIONS = {
    "raw_pair/a.yuv": {"raw": RawFormat(size=(64, 48), matrix="bt709")},
    "one_bad_frame.avi": {"frames": slice(10, 30)},
}


def test_every_input_of_the_manifest_is_read_rightly(shared):
    with (shared / "inputs" / "manifest.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["truth"]]
    assert len(rows) > 25
    for row in rows:
        name = row["input"]
        video = read_video(shared / "inputs" / name, **OPTIONS.get(name, {}))
        truth = np.load(shared / "inputs" / row["truth"])["frames"]
        assert video.frames.shape == truth.shape, name
        with np.errstate(divide="ignore"):
            assert psnr(video.frames, truth) >= (30 if name.endswith(".heic") else 40), name
        if row["fps"]:
            assert video.fps == pytest.approx(float(row["fps"]), abs=0.005), name
