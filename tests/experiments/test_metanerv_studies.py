"""The parts of the MetaNeRV studies that a figure rests on."""

import json

import numpy as np
import pytest

import jaxnerv
from experiments.general import adam
from experiments.general.quality import thumbnail
from experiments.metanerv import __main__ as metanerv
from experiments.metanerv.studies import by_clip_count, guidance_ablation
from jaxnerv.data.splits import Split, choose_clips
from jaxnerv.errors import InputError
from tests.codec.fixtures import psnr, waves


def test_a_thumbnail_keeps_more_of_luma_than_of_chroma():
    ripple = 40 * np.sin(np.arange(96) * 2 * np.pi / 8)[None, :, None] * np.ones((72, 1, 1))
    grey, coloured = (np.uint8(128 + ripple * x) for x in ([1, 1, 1], [1, -0.509, 0]))
    copies = [thumbnail(x, values=0.1 * x.size) for x in (grey, coloured)]
    assert psnr(copies[0][None], grey[None]) > 35 > 25 > psnr(copies[1][None], coloured[None])


def test_the_adam_baseline_fits_every_group():
    frames = waves(10, width=16, height=16)
    groups = np.stack([frames[:5], 255 - frames[5:]])
    learned, recipe = jaxnerv.load_start("general"), adam.Recipe()
    few, many = (adam.fitted_psnr(learned, groups, recipe, steps) for steps in (1, 60))
    assert many > max(few + 10, 25)


def test_table_2_takes_means_over_seeds(tmp_path):
    (tmp_path / "log.jsonl").write_text(json.dumps({"step": 1, "seconds": 1.0}) + "\n")

    def train(name, temporal, spatial, repeat):
        curve = [0, 20 + temporal + 2 * spatial + 10 * repeat]
        scores = {"meta_psnr": curve, "random_psnr": [0, repeat], "training_seconds": 1}
        return scores | {"meta_ms_ssim": [0, 1], "random_ms_ssim": [0, 0], "out": tmp_path}

    rows = {row["name"]: row for row in guidance_ablation(train, seeds=3)}
    ends = {name: row["psnr"][-1] for name, row in rows.items()}
    assert ends == {"no meta": 1, "meta": 30, "temporal": 31, "spatial": 32, "both": 33}
    assert rows["spatial"]["psnr_by_seed"] == [22, 32, 42]


def test_each_run_trains_on_its_count_of_clips_and_is_scored_on_the_same_ones(tmp_path):
    clips = [tmp_path / f"{x}.npy" for x in "abcde"]
    for index, path in enumerate(clips):
        np.save(path, waves(2) // 2 + index)

    def train(name, data, unseen):
        sides = (sorted(x.name[0] for x in side) for side in choose_clips(data, unseen))
        return dict(zip(("meta_psnr", "meta_ms_ssim"), map("".join, sides), strict=True))

    rows = by_clip_count(train, Split(clips[:4], clips[4:]), (2, 4), tmp_path / "links")
    assert [(x["psnr"], x["ms_ssim"]) for x in rows] == [("ac", "e"), ("abcd", "e")]
    with pytest.raises(InputError, match="the 4 clips"):
        by_clip_count(train, Split(clips[:4], clips[4:]), (5,), tmp_path / "links")


@pytest.mark.parametrize("given", [{"seeds": 3}, {"study": "table2", "rungs": (2,)}])
def test_a_flag_of_another_study_is_refused(given):
    with pytest.raises(InputError, match="Only --study"):
        metanerv.run(metanerv.Flags(**given))
