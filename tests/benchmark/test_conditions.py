"""Data sets as they unpack, and the papers' protocols."""

from pathlib import Path

import numpy as np
import pytest
import tyro
from PIL import Image

from jaxnerv.benchmark import PROTOCOLS, Protocol
from jaxnerv.benchmark.entrants import entrant_of, solved
from jaxnerv.benchmark.videos import find_videos
from jaxnerv.cli.benchmark import Flags, protocol_of
from jaxnerv.cli.shell import FLAG_STYLE
from jaxnerv.learn import RECIPES
from jaxnerv.models import PRESETS


def raw_clip(path, width, height):
    path.parent.mkdir(parents=True, exist_ok=True)
    luma = np.repeat(16 + np.arange(height) // 8, width).astype(np.uint8)
    path.write_bytes(2 * (luma.tobytes() + b"\x80" * (width * height // 2)))


def found(folder, protocol="brief", **options):
    videos = find_videos([folder], PROTOCOLS[protocol], out=folder / "out", **options)
    return {x.name: x for x in videos}


def test_raw_sets_are_named_as_the_field_names_them(tmp_path, caplog):
    raw_clip(tmp_path / "UVG" / "Beauty_1920x1080_120fps_420_8bit_YUV.yuv", 1920, 1080)
    raw_clip(tmp_path / "MCL-JCV" / "videoSRC01_1920x1080_30.yuv", 1920, 1080)
    raw_clip(tmp_path / "HEVC" / "C" / "RaceHorses_832x480_30.yuv", 832, 480)
    raw_clip(tmp_path / "HEVC" / "D" / "RaceHorses_416x240_30.yuv", 416, 240)
    raw_clip(tmp_path / "HEVC" / "E" / "Johnny_1280x720_60.yuv", 1280, 720)
    raw_clip(tmp_path / "out" / "files" / "Johnny_1280x720_60.yuv", 1280, 720)
    videos = found(tmp_path, "hnerv")
    assert {name: x.size for name, x in videos.items()} == {
        "Beauty": (1920, 960),
        "videoSRC01": (1920, 960),
        "RaceHorses_832x480_30": (832, 480),
        "RaceHorses_416x240_30": (416, 240),
        "Johnny": (1280, 640),
    }
    assert "2 of the videos" in caplog.text
    rows = videos["Johnny"].read().frames[0, :, 0, 0]
    np.testing.assert_allclose(rows, np.arange(40, 680) // 8 * 255 / 219, atol=1)
    assert found(tmp_path, "cnerv", only=["Beauty"])["Beauty"].size == (960, 480)


def test_davis_is_read_at_its_largest_size_and_without_its_masks(tmp_path, caplog):
    for kind, suffix in (("JPEGImages", "jpg"), ("Annotations", "png")):
        for resolution, size in (("480p", (16, 8)), ("1080p", (32, 16))):
            for clip in ("bear", "bmx-trees"):
                (folder := tmp_path / "DAVIS" / kind / resolution / clip).mkdir(parents=True)
                for index in range(3):
                    Image.new("RGB", size).save(folder / f"{index:05}.{suffix}")
    videos = found(tmp_path)
    assert {k: (x.size, len(x)) for k, x in videos.items()} == dict.fromkeys(
        ("bear", "bmx-trees"), ((32, 16), 3)
    )
    assert "name their folder" in caplog.text
    assert found(tmp_path / "DAVIS" / "JPEGImages" / "480p")["bear"].size == (16, 8)


def test_videos_of_one_name_are_told_apart_by_their_folders(tmp_path):
    for folder in ("day", "night"):
        raw_clip(tmp_path / folder / "clip_16x16.yuv", 16, 16)
    assert list(found(tmp_path)) == ["day/clip_16x16.yuv", "night/clip_16x16.yuv"]
    assert [x.path for x in found(tmp_path).values()] == sorted(Path(tmp_path).glob("*/*.yuv"))


def protocol(line):
    return protocol_of(tyro.cli(Flags, args=f"v --models nerv {line}".split(), config=FLAG_STYLE))


@pytest.mark.parametrize("name", PROTOCOLS)
def test_with_no_other_flag_a_protocol_is_kept_whole(name):
    assert protocol(f"--protocol {name}") == PROTOCOLS[name]


def test_each_part_of_a_protocol_has_a_flag():
    line = "--protocol cnerv --crop none --resize none --params 1k 0.35M --recipe dnerv --loss l1 "
    line += (
        "--rate 0.1 --batch 3 --epochs 4 --hold-out 0 --mask moving --mask-training --prune 0.5 "
    )
    changed = protocol(line + "--prune-epochs 6 --bits 7 --code-bits 5 --qat-epochs 9 --seed 10")
    assert changed == Protocol(
        params=(1000, 350_000), recipe=RECIPES["dnerv"], loss=changed.loss, rate=0.1, batch=3,
        epochs=4, mask="moving", mask_training=True, prune=0.5, prune_epochs=6, bits=7,
        code_bits=5, qat_epochs=9, seed=10,
    )  # fmt: skip
    recipe = changed.recipe_for(PRESETS["nerv-s"])
    assert (recipe.rate, recipe.loss.l1, recipe.loss.l2) == (0.1, 1, 0)
    assert protocol("--protocol hinerv --prune 0").prune_epochs == 0


def test_settings_reach_presets_and_solved_models():
    assert entrant_of("dnerv-3m(fusion='sum', difference_strides=[4, 4])").model.fusion == "sum"
    options = {"frames": 4, "params": 5000, "encoder_width": 64}
    assert solved(entrant_of("hnerv"), (16, 16), **options).encoder_width == 64
    assert solved(entrant_of("hnerv(encoder_width=8)"), (16, 16), **options).encoder_width == 8
    assert entrant_of("hinerv-uvg-s").curve == entrant_of("hinerv-uvg-m").curve


def test_a_video_gives_its_notice_once(tmp_path, caplog):
    (tmp_path / "a_1280x720_420.yuv").write_bytes(bytes(1280 * 720 * 3 // 2))
    (video,) = find_videos([tmp_path], PROTOCOLS["dnerv"], out=tmp_path / "out")
    assert video.read().frames.shape == (1, 640, 1280, 3)
    assert caplog.text.count("no colour tag") == 1
