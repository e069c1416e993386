"""Holds the interface of every release. A record in this folder is never edited."""

import json
from pathlib import Path

import pytest

from tests.released import interface
from tests.released.interface import REQUIRED

RELEASES = [json.loads(x.read_bytes()) for x in sorted(Path(__file__).parent.glob("*.json"))]


def released(section):
    return [pair for release in RELEASES for pair in release[section].items()]


def breaks(before, now):
    """The parameters or flags that would fail a caller who was written against `before`."""
    changed = [name for name, x in before.items() if now.get(name) != x]
    demanded = [name for name, x in now.items() if name not in before and x.endswith(REQUIRED)]
    places = ([name for name, x in each.items() if "positional" in x] for each in (before, now))
    return changed + demanded + [old for old, new in zip(*places, strict=False) if old != new]


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (lambda a, b=1, c=2, *, d=3: None, []),
        (lambda a: None, ["b"]),
        (lambda a, b: None, ["b"]),
        (lambda a, b=2: None, ["b"]),
        (lambda a, *, b=1: None, ["b"]),
        (lambda a, b=1, *, c: None, ["c"]),
        (lambda a, c=0, b=1: None, ["b"]),
    ],
)
def test_what_counts_as_a_break(now, broken):
    assert breaks(interface.parameters(lambda a, b=1: None), interface.parameters(now)) == broken


def test_every_name_keeps_its_signature():
    now = interface.names()
    assert len(released("names")) > 300
    assert [name for name, _ in released("names") if name not in now] == []
    found = {name: breaks(x, now[name] or {}) for name, x in released("names") if x}
    assert {name: x for name, x in found.items() if x} == {}


@pytest.mark.parametrize(("program", "before"), released("flags"), ids=lambda x: str(x)[:30])
def test_every_command_and_experiment_keeps_its_flags(program, before):
    now = interface.flags(*program.split())
    assert breaks(before["defaults"], now["defaults"]) == []
    assert set(before["spellings"]) - set(now["spellings"]) == set()


def test_every_command_keeps_its_json_keys():
    now = interface.json_keys()
    assert [
        (x, key) for x, keys in released("json_keys") for key in keys if key not in now[x]
    ] == []
