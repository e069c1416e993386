"""The parts of the DNeRV, CNeRV, CAVINR and denoising experiments that a figure rests on."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import tyro
from scipy import ndimage

from experiments.cavinr import __main__ as cavinr
from experiments.cavinr.files import seam_ratios
from experiments.cnerv import __main__ as cnerv
from experiments.common.bench import Bench, Network
from experiments.common.result_cache import ResultCache
from experiments.common.studies import check_study, flag_names
from experiments.dnerv.studies import (
    ALL_COUNTED,
    FREE_SHARE,
    PAPER_COUNTED,
    Study,
    with_free_differences,
)
from experiments.metanerv import __main__ as metanerv
from experiments.nerv.baselines import FILTERS, PAPER_NOISES, noisy
from jaxnerv.benchmark.masks import hole_of
from jaxnerv.cli.shell import FLAG_STYLE
from jaxnerv.errors import InputError
from jaxnerv.fit import training as fitting
from jaxnerv.models import MODELS, PRESETS
from jaxnerv.models.tiled import Tiling
from tests.codec.fixtures import LinearConfig, psnr, waves

NOISE = np.random.default_rng(0).integers(256, size=(2, 9, 11, 3), dtype=np.uint8)


@pytest.mark.parametrize("name", FILTERS)
def test_the_filters_are_scipys(name):
    apply, (*_, setting) = FILTERS[name]
    options = {"radius": 3} if name == "Gaussian" else {}
    theirs = getattr(ndimage, f"{name.lower()}_filter")
    expected = theirs(NOISE.astype(float), setting, axes=(1, 2), **options)
    np.testing.assert_allclose(apply(NOISE, setting), expected, atol=0.501)


@pytest.mark.parametrize("kind", PAPER_NOISES)
def test_the_noises_are_seeded_specks(kind):
    grey = np.full((4, 100, 100, 3), 100, np.uint8)
    assert (noisy(kind, grey, 0) != grey).any(-1).mean() == pytest.approx(0.005, rel=0.25)
    assert np.array_equal(noisy(kind, grey, 0), noisy(kind, grey, 0))
    assert not np.array_equal(noisy(kind, grey, 0), noisy(kind, grey, 1))


def test_the_masks_have_the_papers_areas():
    assert hole_of("central", 3, 960, 1920).sum() == 240 * 480
    assert hole_of("dispersed", 3, 960, 1920).sum() == 5 * 100 * 100
    moving = hole_of("moving", 3, 96, 192)
    assert moving.sum((1, 2)).tolist() == [24 * 48] * 3
    assert moving.sum(0).max() == 1


def test_dnerv_is_counted_both_ways():
    frames = waves(9, width=64, height=48)
    configs = Study(bench=None, frames=frames, params=20_000, encoder_width=64).hybrids
    assert [x.encoder_width for x in configs.values()] == [64] * 3
    free = configs[PAPER_COUNTED]
    counts = [configs[x].count_stored(9) for x in ("HNeRV", ALL_COUNTED)]
    counts.append(free.count_stored(9) - free.difference_values(9))
    assert counts == pytest.approx([20_000] * 3, rel=0.03)


@pytest.mark.parametrize("millions", [0.35, 0.75, 1.5, 3])
def test_the_free_differences_are_the_papers_at_each_of_its_sizes(millions):
    paper = PRESETS[f"dnerv-{millions}m"]
    free = with_free_differences(paper, frames=132, most=FREE_SHARE * millions * 1e6)
    assert free.difference_values(132) == 844_800
    with pytest.raises(InputError, match="--free-share"):
        with_free_differences(paper, frames=132, most=100)


@pytest.mark.parametrize(
    ("program", "line"),
    [
        (cavinr, "--weights mine"),
        (cavinr, "--study cost --preset s"),
        (cavinr, "--study bits --steps 5"),
        (cavinr, "--study ablation --token-cost 0.1"),
        (cavinr, "clips --study transfer"),
        (cavinr, "--study flops --size 32x32"),
        (metanerv, "--sets clips"),
        (metanerv, "--study compression --sets clips --chunk 2"),
        (metanerv, "--counts 4"),
        (metanerv, "--study table2 --spatial-guidance off"),
        (metanerv, "--study table3 --preset paper"),
        (metanerv, "--study memory --batch 4"),
        (metanerv, "--study ladder --outer-rate 0.1"),
        (metanerv, "--study adam --sets one two"),
        (metanerv, "--temporal-guidance off --ramp 0.5"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(program, line):
    with pytest.raises(InputError, match=r"Leave (it|one) out|takes one"):
        program.run(tyro.cli(program.Flags, args=line.split(), config=FLAG_STYLE))


@pytest.mark.parametrize("program", [cavinr, metanerv])
def test_the_published_commands_give_only_flags_that_are_read(program):
    results = list(Path(program.__file__).parent.glob("results/*.json"))
    assert results
    assert set().union(*program.READS.values()) | {"study"} == flag_names(program.Flags)
    for path in results:
        words = shlex.split(json.loads(path.read_bytes())["command"])[3:]
        check_study(tyro.cli(program.Flags, args=words, config=FLAG_STYLE), program.READS)


def test_a_seam_shows_in_the_ratio():
    error = np.random.default_rng(0).normal(0, 1, (7, 40, 40, 3))
    axes = Tiling(7, 4, 1), Tiling(40, 10, 2), Tiling(40, 10, 2)
    assert seam_ratios(error, 0 * error, axes) == pytest.approx([1, 1, 1], abs=0.05)
    stepped = error + 5 * (np.arange(40) // 8)[:, None]
    assert (np.array(seam_ratios(stepped, 0 * error, axes)) > 1.5).tolist() == [False, False, True]


def test_a_bench_keeps_its_fits_and_tuning_stops_at_the_goal(tmp_path, monkeypatch):
    config, frames = LinearConfig(size=(13, 11)), waves()
    monkeypatch.delitem(MODELS, "linear", raising=False)
    bench = Bench(cache=ResultCache(str(tmp_path), "test"), steps=100, seed=0)
    drawn = bench.fit(config, frames).reconstruct(frames)
    assert psnr(drawn, frames) > 25
    monkeypatch.setattr(
        fitting, "streamed_steps", lambda *_, **__: pytest.fail("It was fitted again.")
    )
    network = bench.fit(config, frames)
    np.testing.assert_array_equal(network.reconstruct(frames), drawn)

    blank = Network(
        config,
        {name: {k: 0 * x for k, x in branch.items()} for name, branch in network.params.items()},
    )
    networks = {"CNeRV": network, "NeRV": blank, "NeRV, smooth": network}
    found = cnerv.encoding_times(networks, frames, np.array([2]), frames ^ 24)
    assert found["NeRV, smooth"]["steps"] == 0 < found["NeRV"]["steps"]
    assert found["NeRV"]["unreached"] == 0


def test_a_cavinr_study_writes_its_results_and_pictures(tmp_path, capsys):
    np.save(tmp_path / "$a_b$.npy", waves(4, width=30, height=20))
    flags = ["--study", "thumbnail", "--sets", str(tmp_path), "--out", str(tmp_path / "out")]
    assert cavinr.main(flags) == 0
    rows = json.loads((tmp_path / "out" / "results.json").read_text())["rows"][tmp_path.name]
    assert rows["mean"]["values"] == 4 * 256
    assert f"{rows['mean']['psnr']:.4g}" in capsys.readouterr().out
    assert (tmp_path / "out" / "thumbnail.jpg").stat().st_size > 1000
