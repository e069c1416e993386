"""An experiment's folder: finished measurements, so that it resumes, and its results."""

import hashlib
import json
import logging
import platform
import shlex
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxnerv.outputs import atomic_output
from jaxnerv.run.devices import describe

_log = logging.getLogger("jaxnerv.experiments")


class Ledger:
    """Keeps each measurement under a digest of all that it depends on."""

    def __init__(self, folder: str, experiment: str) -> None:
        self.folder, self._experiment = Path(folder), experiment
        (self.folder / "measured").mkdir(parents=True, exist_ok=True)

    def once(self, label: str, inputs: tuple[Any, ...], measure: Callable[[], Any]) -> Any:
        """What `measure` gives, as JSON data, unless an earlier run saved it."""
        digest = hashlib.sha256(label.encode())
        for part in inputs:
            is_array = isinstance(part, np.ndarray)
            digest.update(repr(part.shape if is_array else part).encode())
            digest.update(part.tobytes() if is_array else b"")
        path = self.folder / "measured" / f"{digest.hexdigest()[:24]}.json"
        if not path.is_file():
            _log.info("Measuring %s.", label)
            _write_json(path, measure())
        return json.loads(path.read_text())

    def finish(self, results: dict[str, Any]) -> dict[str, Any]:
        """Writes results.json, with the command and the hardware."""
        command = shlex.join(["python", "-m", f"experiments.{self._experiment}", *sys.argv[1:]])
        record = {
            "command": command,
            "hardware": f"{_processor()}, {describe(jax.local_devices()[:1])}",
            "versions": {name: version(name) for name in ("jax", "flax", "optax", "numpy", "av")},
            **results,
        }
        _write_json(self.folder / "results.json", record)
        return record


def _write_json(path: Path, data: Any) -> None:
    # Six digits are more than any of the measurements repeats to.
    rounded = json.loads(json.dumps(data), parse_float=lambda text: float(f"{float(text):.6g}"))
    with atomic_output(path) as temporary:
        temporary.write_text(json.dumps(rounded, indent=1) + "\n")


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
