import json
import shutil

import pytest

from jaxnerv.cli import main, meta_train
from jaxnerv.data.datasets import SAMPLES

BUNNY = SAMPLES / "unseen" / "big_buck_bunny.mp4"


@pytest.mark.optimised
def test_adapt_with_the_shipped_start(tmp_path, capsys):
    shutil.copy(BUNNY, tmp_path / "my $clip$ é.mp4")
    (tmp_path / "broken\x1b.mp4").write_bytes(b"text")
    out = tmp_path / ".report"
    arguments = [
        "adapt",
        str(tmp_path),
        "--init",
        "natural",
        "--adam-steps",
        "4",
        "--out",
        str(out),
    ]
    assert main([*arguments, "--json"]) == 0
    output, notices = capsys.readouterr()
    result = json.loads(output)
    assert [row["clip"] for row in result["clips"]] == ["my $clip$ é.mp4"]
    assert result["unreadable_clips"] == 1
    assert "broken\\x1b.mp4" in notices
    psnr = result["meta_psnr"]
    assert psnr[3] > max(23, result["random_psnr"][3] + 4)
    assert psnr[7] > psnr[3]

    assert main(arguments) == 1
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("meta-train nowhere", "does not exist"),
        ("meta-train --preset huge", "Choose from"),
        ("meta-train --preset paper --gpus 8", "--cpu-devices 8"),
        ("meta-train --steps 0", "--steps must be above zero"),
        ("meta-train --outer-rate nan", "--outer-rate must be above zero"),
        ("meta-train --size 80", "WIDTHxHEIGHT"),
        ("meta-train --params lots", "300k"),
        ("meta-train --params 10", "Raise the budget"),
        ("adapt", "at least one video"),
        ("adapt nowhere.mp4", "does not exist"),
        ("adapt {bunny} --init nowhere", "natural, ultrasound"),
        ("train", "Choose from"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(
    arguments, cause, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main([word.format(bunny=BUNNY) for word in arguments.split()]) != 0
    output, notices = capsys.readouterr()
    assert output == ""
    assert cause in notices
    assert notices.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_switches_reach_the_settings():
    default = meta_train.resolve(meta_train.Flags())
    assert default.model.all_heads and default.ramp > 0 and not default.first_order
    flags = meta_train.Flags(
        preset="paper",
        spatial_guidance="off",
        temporal_guidance="off",
        remat="off",
        first_order=True,
    )
    off = meta_train.resolve(flags)
    assert (off.model.all_heads, off.ramp, off.remat, off.first_order) == (False, 0, False, True)
