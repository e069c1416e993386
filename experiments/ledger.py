"""An experiment's folder: finished measurements, so that it resumes, and its results."""

import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.provenance import write_json, write_results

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
            write_json(path, measure())
        return json.loads(path.read_text())

    def finish(self, results: dict[str, Any]) -> dict[str, Any]:
        """Writes results.json, with the command and the hardware."""
        return write_results(self.folder, self._experiment, results)
