"""Writes an experiment's results with the command and machine that produced them."""

import json
import shlex
import sys
from pathlib import Path
from typing import Any

import jax

from jaxnerv.outputs import atomic_output
from jaxnerv.run.buckets import writing
from jaxnerv.run.hosts import lead_only
from jaxnerv.run.machine import describe_machine


def write_results(folder: Path, experiment: str, results: dict[str, Any]) -> dict[str, Any]:
    """Writes `folder`/results.json and returns what it holds."""
    recorded = {
        "command": shlex.join(["python", "-m", f"experiments.{experiment}", *sys.argv[1:]]),
        **describe_machine(jax.local_devices()),
        **results,
    }

    def write() -> None:
        with writing(folder) as local:
            write_json(local / "results.json", recorded)

    lead_only(write)
    return recorded


def write_json(path: Path, data: Any) -> None:
    """Writes atomically, to six digits: more than any of the measurements repeats to."""
    rounded = json.loads(json.dumps(data), parse_float=lambda text: float(f"{float(text):.6g}"))
    with atomic_output(path) as temporary:
        temporary.write_text(json.dumps(rounded, indent=1) + "\n")
