import json

import jax
import numpy as np
import pytest

from jaxnerv.cli import main
from jaxnerv.codec.workspace import fingerprint_of
from jaxnerv.methods.contract import Request
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.table import METHODS, planners
from jaxnerv.video import open_video
from tests.codec.fixtures import psnr, waves
from tests.methods.toy import ToyMethod


@pytest.fixture
def toy(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "toy", ToyMethod())
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", waves())


def test_a_new_method_works_through_the_commands(toy, capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    report = run("encode in.npy -o toy.nerv --model toy --segment-frames 4")
    run("decode toy.nerv -o out.npy --frames 1:")
    expected = waves()[:, np.arange(11) // 2 * 2][:, :, np.arange(13) // 2 * 2]
    np.testing.assert_array_equal(np.load("out.npy"), expected[1:])
    assert report["psnr"] == pytest.approx(psnr(expected, waves()), abs=1e-3)
    described = run("info toy.nerv")
    assert [described[x] for x in ("model", "segments", "values")] == ["toy", 2, 6 * 6 * 7 * 3]


def test_what_a_method_lacks_is_refused_for_it(toy, capsys):
    assert main(["encode", "in.npy", "-o", "toy.nerv", "--model", "toy"]) == 0
    for line, message in {
        "encode in.npy -o other.nerv --model toy --epochs 2": "toy does not train",
        "denoise in.npy -o out.npy --model toy": "toy is fitted for compression only",
        "decode toy.nerv -o out.npy --size 4x4": "another size",
    }.items():
        assert main(line.split()) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({}, "ba51ac5965ce16d6"),
        ({"quality": 35}, "a0b94dcc70273507"),
        ({"bits": 8}, "5b7b0b29f7c7416f"),
        ({"init": "natural"}, "54d0ec3c9de2c607"),
        ({"model": "cavinr"}, "b67634742f5d3fe0"),
        ({"model": "cnerv", "fit_every": 2}, "10480cf9be4e6fa0"),
    ],
)
def test_work_that_a_release_saved_keeps_its_name(given, name):
    options = EncodeOptions.of(epochs=3, **given)
    video = open_video(np.zeros((6, 60, 80, 3), np.uint8))
    plan = planners(Request(video, options, jax.devices()[0]))[0]()
    assert fingerprint_of(b"", plan, options)[:16] == name
