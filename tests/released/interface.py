"""Describes the public interface as plain data, so that a release can be recorded and held.

python -m tests.released.interface > tests/released/COMMIT.json
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import os
import re
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import tyro

import jaxnerv
from jaxnerv import cli, models
from tests.cavinr.tiny import TINY
from tests.codec.fixtures import LinearConfig, waves
from tests.metanerv.test_training import TINY as TINY_META

ROOT = Path(__file__).parents[2]
MODULES = ("", ".video", ".notebook", ".learn", ".models", ".metrics", ".losses", ".embeddings")
REQUIRED = "required"

FIT = "clip.npy -o out.npy --force --model linear --epochs 1"
RUNS = {
    "encode": "clip.npy -o clip.nerv --model linear --epochs 1",
    "decode": "clip.nerv -o back.npy",
    "info": "clip.nerv",
    "compare": "clip.npy clip.nerv",
    "import-torch": "hnerv.pth -o imported.nerv",
    "denoise": FIT,
    "inpaint": f"{FIT} --mask mask.npy",
    "interpolate": FIT,
    "upscale": "clip.npy -o out.npy --force --frames 0:2 --resize 8",
    "meta-train": "clips --out meta --steps 1 --cpu-devices 1",
    "adapt": "clip.npy --init meta",
    "cavinr-train": "clips --out cavinr --steps 1 --cpu-devices 1",
}


def parameters(function):
    """Each one's kind and default, in order."""
    return {
        x.name: f"{x.kind.name.lower()} {_default(x)}"
        for x in inspect.signature(function).parameters.values()
    }


def _default(parameter):
    if parameter.default is parameter.empty and "VAR" not in parameter.kind.name:
        return REQUIRED
    is_literal = isinstance(parameter.default, int | float | str | tuple | None)
    return repr(parameter.default) if is_literal else "optional"


def names():
    """By dotted name, the parameters of all that is public, or None if it is not called."""
    found = {}
    for module in (importlib.import_module(f"jaxnerv{x}") for x in MODULES):
        for name in module.__all__:
            found |= _describe(f"{module.__name__}.{name}", getattr(module, name))
    return found


def _describe(name, value):
    if isinstance(value, dict):
        return dict.fromkeys([name, *(f"{name}[{key}]" for key in value)])
    if not callable(value) or value is jaxnerv.InputError:
        return {name: None}
    found = {name: parameters(value)}
    ours = [x for x in getattr(value, "__mro__", ()) if x.__module__.startswith("jaxnerv")]
    for member in sorted({x for base in ours for x in vars(base) if not x.startswith("_")}):
        inner = getattr(value, member)
        if member not in (*found[name], "scope"):  # Flax's
            found[f"{name}.{member}"] = parameters(inner) if inspect.isroutine(inner) else None
    return found


def printed_by(module, *words):
    with (
        mock.patch.object(sys, "argv", [module, *words]),
        mock.patch.dict(sys.modules),
        mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=""),  # or it would choose one
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        for name in (module, f"{module}.__main__"):
            sys.modules.pop(name, None)
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    return printed.getvalue()


def flags(module, *words):
    """Of `python -m module words`: each flag's default, and each spelling in its help."""
    for command in words:  # or its modules would be forgotten between the two runs
        importlib.import_module(f"jaxnerv.cli.{command.replace('-', '_')}")
    with mock.patch.object(tyro, "cli", side_effect=SystemExit) as parse:
        printed_by(module, *words)
    printed = printed_by(module, *words, "--help")
    spellings = re.findall(r"(?m)^(?:│ +| {2,4})(?:(-\w)[^,\n]*, )?(--[\w-]+)", printed)
    defaults = {
        x.name: REQUIRED if x.default is dataclasses.MISSING else str(x.default)
        for x in dataclasses.fields(parse.call_args.args[0])
    }
    return {"defaults": defaults, "spellings": sorted({x for pair in spellings for x in pair if x})}


def keys_of(printed, prefix=""):
    """Every key of a JSON value, with dots between the levels."""
    if isinstance(printed, list):
        return {key for row in printed for key in keys_of(row, prefix)}
    pairs = printed.items() if isinstance(printed, dict) else ()
    return {x for key, inner in pairs for x in (prefix + key, *keys_of(inner, f"{prefix}{key}."))}


def json_keys():
    """By command, after running each on a tiny input."""
    cavinr, metanerv = (
        importlib.import_module(f"jaxnerv.cli.{x}").PRESETS for x in ("cavinr_train", "meta_train")
    )
    small = dataclasses.replace(cavinr["small"], model=TINY, optimiser="adamw", view=(16, 12))
    (checkpoint,) = ROOT.glob("tests/**/hnerv_quant_vid.pth")
    found = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(models.MODELS, linear=LinearConfig),
        mock.patch.dict(cavinr, small=small),
        mock.patch.dict(metanerv, quick=dataclasses.replace(TINY_META, frames=2, inner_steps=1)),
    ):
        Path("clips").mkdir()
        for name in ("clip", "clips/a", "clips/b"):
            np.save(name, waves() // 2 + ord(name[-1]))
        np.save("mask", np.eye(11, 13))
        Path("hnerv.pth").write_bytes(checkpoint.read_bytes())
        for name, line in RUNS.items():
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert cli.main([name, *line.split(), "--json"]) == 0
            found[name] = sorted(keys_of(json.loads(printed.getvalue())))
    return found


def experiments():
    """The names that `python -m experiments.NAME` takes."""
    runnable = [x for x in ROOT.glob("experiments/*.py") if '"__main__"' in x.read_text("utf-8")]
    runnable += [x.parent for x in ROOT.glob("experiments/*/__main__.py")]
    return sorted(x.stem for x in runnable)


if __name__ == "__main__":
    programs = [f"jaxnerv {x}" for x in cli.COMMANDS] + [f"experiments.{x}" for x in experiments()]
    release = {"names": names(), "flags": {x: flags(*x.split()) for x in programs}}
    sections = (
        f'"{section}": {{\n'
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(x)}" for name, x in rows.items())
        for section, rows in (release | {"json_keys": json_keys()}).items()
    )
    print("{" + "\n},\n".join(sections) + "\n}}")
