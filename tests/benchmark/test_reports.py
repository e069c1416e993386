"""Tables and plots from given rows."""

import csv
import json

import pytest

from jaxnerv.benchmark import plots, published, reports

UVG = ["Beauty", "Bosphorus", "HoneyBee", "Jockey", "ReadySteadyGo", "ShakeNDry", "YachtRide"]


def row(video, model="nerv", **changes):
    shape = {"frames": 300 if video == "ShakeNDry" else 600, "width": 1920, "height": 1080}
    scores = {"values": 1000, "psnr": 31.0, "ms_ssim": 0.9, "file_psnr": 30.0, "file_ms_ssim": 0.8}
    labels = {"video": video, "model": model, "size": "1k", "curve": model}
    return labels | shape | scores | {"bpp": 0.1} | changes


def test_names_stay_text(tmp_path):
    video, model = "=1+1|<b>$x_\\frac$\n%&\udcff", "_[a](b)\\input{c}"
    reports.write(tmp_path, {}, [row(video, model), row("../../up", model)], may_be_uvg=True)
    assert json.loads((tmp_path / "results.json").read_text())["rows"][0]["video"] == video
    with (tmp_path / "results.csv").open() as file:
        assert next(csv.DictReader(file))["video"] == "'=1+1|<b>$x_\\frac$\\n%&\\udcff"
    markdown, latex = ((tmp_path / f"tables.{x}").read_text() for x in ("md", "tex"))
    assert r"| =1+1\|\<b\>\$x\_\\frac\$\\n%\&\\udcff |" in markdown
    assert r"| \_\[a\](b)\\input{c}, 1k |" in markdown
    assert r"\_{[}a{]}(b)\textbackslash{}input\{c\}, 1k & 31.00 & 31.00 & 31.00 \\" in latex
    assert r"\textbar{}\textless{}b\textgreater{}\$x\_\textbackslash{}frac\$" in latex
    assert len(list((tmp_path / "plots").glob("rate-*.png"))) == 2


def test_many_videos_get_a_row_each_and_old_plots_go(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "_save", lambda _, path: path.with_suffix(".png").touch())
    rows = [row(f"clip{x}", psnr=20.0 + x) for x in range(9)]
    reports.write(tmp_path, {}, rows, may_be_uvg=True)
    assert "| clip8 | 28.00 |\n| Mean | 24.00 |" in (tmp_path / "tables.md").read_text()
    (tmp_path / "plots" / "mine.png").touch()
    reports.write(tmp_path, {}, rows[:1], may_be_uvg=True)
    assert {x.stem for x in (tmp_path / "plots").iterdir()} == {"rate", "sizes", "mine"}


@pytest.mark.parametrize(
    "rows",
    [
        [row("Beauty", height=960)],
        [row("Beauty", frames=96)],
        [row("Bunny")],
        [row(x) for x in UVG[1:]],
        [row(x) for x in [*UVG, "Bunny"]],
    ],
)
def test_published_curves_are_left_out_under_other_conditions(rows):
    assert published.curves_for(rows) == {}


def test_published_curves_are_drawn_and_marked(tmp_path, monkeypatch):
    drawn = {}

    def save(figure, path):
        drawn[path.name] = {x.get_gid(): x.get_xydata().tolist() for x in figure.axes[0].lines}

    monkeypatch.setattr(plots, "_save", save)
    reports.write(tmp_path, {}, [row(x) for x in UVG], may_be_uvg=True)
    assert drawn["rate"]["HiNeRV (published)"][0] == pytest.approx([0.0149, 34.53], rel=5e-3)
    firsts = [x["HiNeRV (published)"][0][1] for k, x in drawn.items() if k.startswith("rate-")]
    assert sum(firsts) / 7 == pytest.approx(34.53, abs=0.01)
    reports.write(tmp_path, {}, [row(x) for x in UVG], may_be_uvg=False)
    assert list(drawn["rate"]) == ["nerv"]
