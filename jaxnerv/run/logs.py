"""A run's log: one JSON line per step, and TensorBoard on request."""

import itertools
import json
import math
from pathlib import Path
from typing import Any

from jaxnerv.errors import InputError

LOG_FILE = "log.jsonl"


class RunLog:
    """Appends to the log, having dropped the steps after `resumed_at`, which will be run again."""

    def __init__(self, folder: Path, *, resumed_at: int, tensorboard: bool = False) -> None:
        self._board = _open_tensorboard(folder, resumed_at) if tensorboard else None
        self._file = (folder / LOG_FILE).open("a+b", buffering=0)
        with (folder / LOG_FILE).open("rb") as lines:
            self._file.truncate(sum(map(len, itertools.islice(lines, resumed_at))))

    def write(self, step: int, **values: float) -> None:
        """Records a step. JSON has no NaN, so a value that is not finite becomes null."""
        finite = {name: x if math.isfinite(x) else None for name, x in values.items()}
        self._file.write(json.dumps({"step": step, **finite}).encode() + b"\n")
        for name, value in finite.items():
            if self._board is not None and value is not None:
                self._board.add_scalar(name, float(value), step)

    def close(self) -> None:
        self._file.close()
        if self._board is not None:
            self._board.close()


def read_log(folder: Path) -> list[dict[str, Any]]:
    """The records of a run's steps."""
    return [json.loads(line) for line in (folder / LOG_FILE).read_bytes().splitlines()]


def _open_tensorboard(folder: Path, resumed_at: int) -> Any:
    try:
        from tensorboardX import SummaryWriter
    except ImportError as error:
        raise InputError("--tensorboard needs a package: pip install tensorboardX") from error
    return SummaryWriter(str(folder.resolve() / "tensorboard"), purge_step=resumed_at + 1)


def summarise_log(folder: Path) -> dict[str, Any]:
    """The time that a run's steps took, and how many of them were skipped."""
    log = read_log(folder)
    return {
        "training_seconds": round(sum(record["seconds"] for record in log), 1),
        "skipped_steps": sum(record["skipped"] for record in log),
    }
