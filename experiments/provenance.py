"""Writes an experiment's results with the command and machine that produced them."""

import json
import platform
import re
import shlex
import sys
from pathlib import Path
from typing import Any

import jax

from jaxnerv.outputs import atomic_output
from jaxnerv.run.devices import core_count


def write_results(folder: Path, experiment: str, results: dict[str, Any]) -> dict[str, Any]:
    """Writes `folder`/results.json and returns what it holds."""
    recorded = {
        "command": shlex.join(["python", "-m", f"experiments.{experiment}", *sys.argv[1:]]),
        "hardware": f"{_processor()}, cores used: {core_count()}, backend: {jax.default_backend()}",
        "jax": jax.__version__,
        **results,
    }
    folder.mkdir(parents=True, exist_ok=True)
    # One line per list of numbers, so that a curve stays readable.
    text = re.sub(
        r"\[\n[-+.,\deE\s]+\]",
        lambda x: json.dumps(json.loads(x[0])),
        json.dumps(recorded, indent=1),
    )
    with atomic_output(folder / "results.json") as temporary:
        temporary.write_text(text + "\n")
    return recorded


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return named[1] if named else platform.processor() or platform.machine()
