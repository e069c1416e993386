"""The tasks' benchmark: its peers must be set up rightly, or beating them says nothing."""

import json

import numpy as np
import pytest

import jaxnerv
from experiments.tasks import __main__ as experiment
from experiments.tasks import cases, peers
from jaxnerv.cli.shell import execute
from jaxnerv.restoration.damage import with_white_noise

PICTURE = jaxnerv.read_video(jaxnerv.sample_clip(), frames=slice(1)).frames[0]
PAN = np.stack([PICTURE[120:181, 2 * x : 91 + 2 * x] for x in range(6)])


def test_the_tuned_filter_beats_a_fixed_one():
    noisy = with_white_noise(np.random.default_rng(0), PAN[:3], 25)
    tuned = peers.best_denoising(noisy, PAN[:3], 25)[1]
    fixed = peers.filtered(noisy, "dctdnoiz", "sigma=15", "gbrp")
    errors = [np.mean((x - 1.0 * PAN[:3]) ** 2) for x in (tuned, fixed, noisy)]
    assert errors == sorted(errors)


def test_minterpolate_is_scored_on_the_right_frames():
    (case,) = cases.interpolate(PAN)
    assert (
        case.peers(case)["minterpolate"] > case.psnr(case.given[:-1] / 2 + case.given[1:] / 2) + 3
    )


def test_back_projection_beats_lanczos_where_it_knows_the_shrinking():
    case = next(cases.upscale(PAN[:1]))
    scores = case.peers(case)
    assert scores["back-projected bicubic"] > scores["Lanczos"] > 25


def test_holes_alone_are_scored():
    case = next(cases.inpaint(PAN))
    wrong = np.where(case.options["mask"][..., None], PAN ^ 16, 0)
    assert case.psnr(wrong) == pytest.approx(20 * np.log10(255 / 16))


def test_the_command_scores_the_default(tmp_path, capsys):
    np.save(tmp_path / "a.npy", PAN)
    words = [str(tmp_path / "a.npy"), "--out", str(tmp_path / "run"), "--json"]
    words += ["--tasks", "denoise", "--cases"]
    assert execute(experiment.Flags, experiment.run, str, [*words, "σ 5"], prog="") == 0
    (row,) = json.loads(capsys.readouterr().out)["means"]
    assert row["ours"] > row["input"] + 3 and row["input"] == pytest.approx(34.3, abs=0.4)
    assert execute(experiment.Flags, experiment.run, str, [*words, "fog"], prog="") == 1
