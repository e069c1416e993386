"""An experiment's folder: finished measurements, so that it resumes, and its results."""

import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from flax import serialization

from experiments.common.provenance import write_json, write_results
from jaxnerv.outputs import atomic_output

_log = logging.getLogger("jaxnerv.experiments")


class ResultCache:
    """Keeps each measurement under a digest of all that it depends on."""

    def __init__(self, folder: str, experiment: str) -> None:
        self.folder, self._experiment = Path(folder), experiment
        (self.folder / "measured").mkdir(parents=True, exist_ok=True)

    def once(self, label: str, inputs: tuple[Any, ...], measure: Callable[[], Any]) -> Any:
        """What `measure` gives, as JSON data, unless an earlier run saved it."""
        path = self._path(label, inputs, ".json")
        if not path.is_file():
            _log.info("Measuring %s.", label)
            write_json(path, measure())
        return json.loads(path.read_text())

    def arrays(self, label: str, inputs: tuple[Any, ...], compute: Callable[[], Any]) -> Any:
        """The same for a dict of arrays, such as a fit's weights. The label does not count."""
        path = self._path("", inputs, ".msgpack")
        if not path.is_file():
            _log.info("Fitting %s.", label)
            with atomic_output(path) as temporary:
                temporary.write_bytes(serialization.msgpack_serialize(compute()))
        return serialization.msgpack_restore(path.read_bytes())

    def finish(self, results: dict[str, Any]) -> dict[str, Any]:
        """Writes results.json, with the command and the hardware."""
        return write_results(self.folder, self._experiment, results)

    def _path(self, label: str, inputs: tuple[Any, ...], suffix: str) -> Path:
        digest = hashlib.sha256(label.encode())
        for part in inputs:
            is_array = isinstance(part, np.ndarray)
            digest.update(repr(part.shape if is_array else part).encode())
            digest.update(part.tobytes() if is_array else b"")
        return self.folder / "measured" / f"{digest.hexdigest()[:24]}{suffix}"
