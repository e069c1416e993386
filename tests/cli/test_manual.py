import dataclasses
import importlib
import re
from pathlib import Path

import pytest
import tyro

from jaxnerv import cli
from jaxnerv.cli.manual import groups_of, help_text
from jaxnerv.cli.shell import FLAG_STYLE

EXPERIMENTS = sorted(Path(__file__).parents[2].glob("experiments/*/__main__.py"))
MODULES = [f"jaxnerv.cli.{x.replace('-', '_')}" for x in cli.COMMANDS]
MODULES += [f"experiments.{x.parent.name}.__main__" for x in EXPERIMENTS]


def helped(capsys, *words):
    with pytest.raises(SystemExit, match="0"):
        cli.main(words)
    return capsys.readouterr().out


@pytest.mark.parametrize("module", MODULES)
def test_help_has_the_flags_that_the_parser_takes_and_says_what_each_means(module, capsys):
    flags = importlib.import_module(module).Flags
    with pytest.raises(SystemExit):
        tyro.cli(flags, args=["--help"], config=FLAG_STYLE)
    theirs, ours = capsys.readouterr().out, help_text(flags, "it", width=80)
    spelt = r"(?m)^(?:│ |  )(?:(-\w)[^,\n]*, )?(--[\w-]+)"
    assert sorted(re.findall(spelt, ours)) == sorted(re.findall(spelt, theirs))
    assert "None" not in ours
    listed = [x for group in groups_of(flags).values() for x in group]
    assert [x.spelling for x in listed if not re.match(r"(?!Default:)\S", x.meaning)] == []


def test_the_common_flags_come_first_and_defaults_are_values(capsys):
    text = helped(capsys, "encode", "in.mp4", "-h")
    assert text.startswith("usage: jaxnerv encode INPUT --output PATH [FLAGS]\n")
    common, *others = text.split("\n\n")[2:]
    assert common.startswith("Common flags:\n  INPUT ")
    assert "--quality NUMBER" in common
    assert "--bits" not in common
    assert len(others) > 3
    assert re.search(r"--qat NUMBER [^-]+ Default:\s+0.25\.", text)


def test_every_name_in_a_group_is_some_command_s_flag():
    classes = [importlib.import_module(x).Flags for x in MODULES]
    for base in {x for flags in classes for x in flags.__mro__}:
        heirs = [x for x in classes if issubclass(x, base)]
        fields = {field.name for x in heirs for field in dataclasses.fields(x)}
        assert set(" ".join(vars(base).get("GROUPS", {}).values()).split()) <= fields
