"""--crop in the commands, against slices of the same arrays. The tasks have tests of their own."""

import json

import numpy as np
import pytest

import jaxnerv
from jaxnerv.cli import adapt, cavinr_train, main, meta_train
from jaxnerv.data.clips import ClipSet
from jaxnerv.errors import InputError
from jaxnerv.models import MODELS
from tests.codec.fixtures import LinearConfig, psnr, waves

FRAMES = waves(4, width=24, height=20)
MIDDLE = FRAMES[:, 4:16, 4:20]


@pytest.fixture(autouse=True)
def desk(monkeypatch, tmp_path):
    """framed.npy is grey within the crop, and white around it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(MODELS, "linear", LinearConfig)
    np.save("in.npy", FRAMES)
    grey, margins = np.full_like(MIDDLE, 100), [(0, 0), (4, 4), (4, 4), (0, 0)]
    np.save("framed.npy", np.pad(grey, margins, constant_values=255))


def test_encode_compare_info_and_decode(capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    report = run("encode in.npy -o a.nerv --crop 16x12 --model linear --epochs 1")
    decoded = jaxnerv.decode("a.nerv").frames
    expected = pytest.approx(psnr(decoded, MIDDLE), abs=1e-3)
    assert report["psnr"] == expected
    assert run("compare in.npy a.nerv --crop 16x12")["psnr"] == expected
    for name in ("in.npy", "a.nerv"):
        assert run(f"info {name} --crop 8x6") == run(f"info {name}") | {"width": 8, "height": 6}
    assert run("decode a.nerv -o out.npy --crop 8x6")["width"] == 8
    np.testing.assert_array_equal(np.load("out.npy"), decoded[:, 3:9, 4:12])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("encode in.npy -o a.nerv --crop 32x12", "24x20, which do not hold --crop 32x12"),
        ("encode in.npy -o a.nerv --crop 16", "is no size"),
        ("import-torch in.npy -o a.nerv --crop 16x12", "with --video"),
    ],
)
def test_a_mistake_is_explained(line, message, capsys):
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("init", ["general", "natural"])
def test_adapt_fits_the_middle(init, monkeypatch):
    seen = []

    def stop(frames):
        seen.extend(frames)
        raise InputError("Stopped.")

    monkeypatch.setattr(adapt, "compare_starts", lambda _, clips, **__: stop(next(clips)[1]))
    monkeypatch.setattr(adapt.VideoFitter, "fit", lambda _, name, frames, size: stop(frames))
    assert main(["adapt", "framed.npy", "--init", init, "--crop", "16x12"]) == 1
    assert np.unique(seen).tolist() == [100]


@pytest.mark.parametrize(
    ("program", "preset"), [(meta_train, "quick"), (meta_train, "general"), (cavinr_train, "s")]
)
def test_a_trainer_draws_from_the_middle_and_records_its_crop(program, preset, tmp_path):
    settings = program.resolve(program.Flags(preset=preset, crop="16x12"))
    for shape in (settings.clip_shape, getattr(settings, "scored_shape", settings.clip_shape)):
        clips = ClipSet([tmp_path / "framed.npy"], shape)
        drawn = clips.sample(np.random.default_rng(0), augment="mild")
        assert np.unique(drawn).tolist() == np.unique(next(clips.openings())[1]).tolist() == [100]
    plain = program.resolve(program.Flags(preset=preset)).to_dict()
    assert "crop" not in plain
    assert settings.to_dict() == plain | {"crop": (16, 12)}
