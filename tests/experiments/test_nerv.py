import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.nerv import __main__ as nerv
from experiments.nerv import plots as nerv_plots
from experiments.nerv.compression import Trial, compression
from experiments.nerv.huffman import huffman_bits
from experiments.nerv.prior import Hourglass, prior_pictures
from jaxnerv.fit.training import Budget, fit_frames
from jaxnerv.learn.recipes import NERV_PAPER
from jaxnerv.models import NeRVConfig
from tests.codec.fixtures import psnr, waves


def test_huffman_matches_the_textbook_example():
    # Cormen et al., Introduction to Algorithms: six letters that take 224 bits.
    assert huffman_bits(np.repeat(np.arange(6), [45, 13, 12, 16, 9, 5])) == 224
    assert huffman_bits(np.zeros(7)) == 7


@pytest.mark.optimised
def test_the_compression_figures_are_measured_and_drawn(tmp_path):
    frames, recipe = waves(4, width=10, height=10), dataclasses.replace(NERV_PAPER, rate=5e-3)
    config = NeRVConfig(size=(10, 10), strides=(2,), widths=(8,), seed_width=8, stem=16)
    trial = Trial(frames=frames, config=config, recipe=recipe, tuning_epochs=30, seed=0)
    fitted = fit_frames(jax.random.key(0), config, frames, budget=Budget(steps=400), recipe=recipe)
    found = compression(trial, fitted.params, curves=True)
    steps, sparsest = found["pipeline"], found["pruning"][-1]
    assert steps["fitted"]["bytes"] > steps["pruned"]["bytes"] > steps["file"]["bytes"]
    assert steps["huffman_bytes_of_survivors"] < steps["huffman_bytes_with_zeros"]
    assert steps["file"]["psnr"] == steps["quantised"]["psnr"] > 30
    assert sparsest["fine_tuned"]["psnr"] > sparsest["pruned"]["psnr"] + 3
    sizes = [row["per_tensor"]["bytes"] for row in found["depth"]]
    assert sizes == sorted(sizes)

    published = json.loads((Path(nerv.__file__).parent / "results" / "nerv.json").read_text())
    nerv_plots.plot_compression(published | found | {"pipeline": [steps]}, tmp_path / "a.png")
    nerv_plots.plot_ablations(published, tmp_path / "b.png")
    assert [x.read_bytes()[:4] for x in tmp_path.iterdir()] == [b"\x89PNG"] * 2


def test_the_prior_fits_a_picture_before_it_fits_its_noise():
    clean = waves(1, width=16, height=16)
    noisy = np.uint8((clean + np.random.default_rng(0).normal(0, 30, clean.shape)).clip(0, 255))
    pictures = prior_pictures(Hourglass(1, 4), jax.random.key(0), noisy[0], checks=4)
    assert psnr(np.asarray(pictures[-1:]), clean) > psnr(noisy, clean) + 2


def test_a_study_refuses_a_flag_that_it_would_ignore(capsys):
    assert nerv.main(["--study", "prior", "--rate", "0.1"]) == 1
    assert "does not read --rate" in capsys.readouterr().err
