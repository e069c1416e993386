"""The manual's examples, links and list of commands."""

import dataclasses
import importlib
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tyro
from PIL import Image

import jaxnerv
from jaxnerv import cli, models
from jaxnerv.cavinr import config as cavinr
from jaxnerv.cli.shell import FLAG_STYLE
from jaxnerv.metanerv import config as metanerv
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.tasks.choice import IfFitted
from tests.cavinr.tiny import TINY
from tests.metanerv.test_training import TINY as TINY_META

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CHECKPOINTS = ROOT / "tests" / "torch_import" / "checkpoints"
# Their examples claim a quality, so they get the budgets that they state.
AT_FULL_BUDGET = {"adding-a-model.md"}
# These need files that only a user has, or minutes, and other tests run their like.
NEEDS_MORE = ("tfds:", "mine.safetensors", "model_latest.pth", "nerv_S.pth", "runs/any", "hinerv")
NEEDS_MORE += ("UVG", "PHOTOS", "bigbuckbunny.mp4")


def blocks(page, language):
    if page.name == "file-format.md":  # pseudocode, which the second decoder follows
        return []
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(page, program):
    """The words that follow `program`, for each command of the page."""
    lines = re.split(r"\n| && ", "".join(blocks(page, "sh")).replace("\\\n", ""))
    found = (re.fullmatch(rf"(?:srun \S+ |\w+=\w+ )?{program}(.*)", line) for line in lines)
    return [shlex.split(match[1], comments=True) for match in found if match]


def our_commands(page):
    return commands(page, "(?:python -m )?jaxnerv ")


def pages_with(examples):
    return pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda x: x.stem)


def parse(module, words):
    return tyro.cli(importlib.import_module(module).Flags, args=words, config=FLAG_STYLE)


@pytest.fixture
def desk(page, tmp_path, monkeypatch):
    """A folder with a tiny file of each name that the manual uses, and tiny budgets."""
    monkeypatch.chdir(tmp_path)
    video = jaxnerv.read_video(jaxnerv.sample_clip(), size=(48, 36), frames=slice(6))
    Path("DATA").mkdir()
    jaxnerv.write_video("clip.mp4", video, fps=4)
    jaxnerv.write_video("photos/", video)
    for name in ("in", "noisy", "damaged", "slow", "small", "DATA/a", "DATA/b"):
        shutil.copy("clip.mp4", f"{name}.mp4")
    for name in ("in.mov", "long.mkv"):
        shutil.copy("clip.mp4", name)
    Image.fromarray(np.eye(36, 48, dtype=bool)).save("mask.png")
    shutil.copy(CHECKPOINTS / "hnerv_quant_vid.pth", "quant_vid.pth")

    def one_epoch(of=EncodeOptions.of, **flat):
        options = of(**flat)
        is_default = set(options.given()) <= {"bpp", "quality"}  # --epochs would choose grid
        is_default |= options.given() == ["model"] and isinstance(flat["model"], IfFitted)
        is_one_pass = is_default or flat.get("model") in ("cavinr", "predictive")
        return options if is_one_pass else of(**flat | {"epochs": 1})

    if page.name not in AT_FULL_BUDGET:
        monkeypatch.setattr(EncodeOptions, "of", one_epoch)
    for name in ("quick", "small"):
        monkeypatch.setitem(metanerv.PRESETS, name, TINY_META)
    small = dataclasses.replace(cavinr.PRESETS["small"], model=TINY, batch=1, optimiser="adamw")
    monkeypatch.setitem(cavinr.PRESETS, "small", small)
    known = dict(models.MODELS)
    yield
    models.MODELS.clear()
    models.MODELS.update(known)


@pytest.mark.manual
@pages_with(lambda page: blocks(page, "python"))
def test_the_python_examples_run(page, desk):
    exec(compile("".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.manual
@pages_with(our_commands)
def test_the_commands_run(page, desk, capsys):
    for name, *words in our_commands(page):
        flags = parse(f"jaxnerv.cli.{name.replace('-', '_')}", words)
        if any(part in word for part in NEEDS_MORE for word in words):
            continue
        brief = ["--steps", "2"] if hasattr(flags, "steps") else []
        brief += ["--epochs", "1"] * (name == "benchmark")
        assert cli.main([name, *words, *brief, "--json"]) == 0, capsys.readouterr().err
        assert json.loads(capsys.readouterr().out)


@pages_with(lambda page: commands(page, r"python -m experiments\."))
def test_the_experiments_take_their_flags(page):
    for name, *words in commands(page, r"python -m experiments\."):
        assert parse(f"experiments.{name}.__main__", words)


def test_every_command_is_listed():
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    assert [name for name in cli.COMMANDS if f"`{name}" not in page] == []


def test_links_lead_to_files_and_headings():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", re.sub(r"\]\([^)]*\)", "", page.read_text("utf-8")), re.M)
        return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]

    links = [
        (page.parent / (file or page.name), anchor)
        for page in [*PAGES, *ROOT.glob("jaxnerv/assets/*/*.md")]
        for file, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8"))
    ]
    assert links
    assert [file for file, _ in links if not file.exists()] == []
    assert [(file.name, x) for file, x in links if x and x not in anchors(file)] == []
