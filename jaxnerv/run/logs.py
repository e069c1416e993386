"""A run's log: one JSON line per step, and TensorBoard on request."""

import contextlib
import itertools
import json
import math
import os
import time
from pathlib import Path
from typing import Any

from jaxnerv.errors import InputError
from jaxnerv.outputs import explained_failures

LOG_FILE = "log.jsonl"


class RunLog:
    """Appends to the log, having dropped the steps after `resumed_at`, which will be run again."""

    def __init__(self, folder: Path, *, resumed_at: int, tensorboard: bool = False) -> None:
        self._path = folder / LOG_FILE
        with explained_failures(self._path):
            self._board = _Board(folder / "tensorboard", resumed_at) if tensorboard else None
            self._file = self._path.open("a+b")
            with self._path.open("rb") as lines:
                kept = itertools.islice(lines, resumed_at)
                self._file.truncate(sum(len(x) for x in kept if x.endswith(b"\n")))

    def write(self, step: int, **values: float) -> None:
        """Records a step. JSON has no NaN, so a value that is not finite becomes null."""
        finite = {name: x if math.isfinite(x) else None for name, x in values.items()}
        with explained_failures(self._path):
            self._file.write(json.dumps({"step": step, **finite}).encode() + b"\n")
            self._file.flush()
            if self._board:
                self._board.write(step, {k: x for k, x in finite.items() if x is not None})

    def sync(self) -> None:
        """Comes before a checkpoint, which must not outlast the record of its steps."""
        with explained_failures(self._path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        # Each write was flushed, so closing can only repeat a failure that has been reported.
        for file in [self._file, self._board.writer] if self._board else [self._file]:
            with contextlib.suppress(OSError):
                file.close()


class _Board:
    """Writes in the caller's thread. SummaryWriter's own dies on a full disk, and the run hangs."""

    def __init__(self, folder: Path, resumed_at: int) -> None:
        try:
            from tensorboardX.event_file_writer import EventsWriter
            from tensorboardX.proto import event_pb2
        except ImportError as error:
            raise InputError("--tensorboard needs a package: pip install tensorboardX") from error
        folder.mkdir(exist_ok=True)
        self._event = event_pb2.Event
        self.writer = EventsWriter(str(folder.resolve() / "events"), f".{resumed_at}")
        # This makes TensorBoard forget the steps that will be run again.
        self._add(step=resumed_at + 1, session_log={"status": event_pb2.SessionLog.START})

    def write(self, step: int, values: dict[str, float]) -> None:
        scalars = [{"tag": name, "simple_value": float(x)} for name, x in values.items()]
        self._add(step=step, summary={"value": scalars})

    def _add(self, **fields: Any) -> None:
        self.writer.write_event(self._event(wall_time=time.time(), **fields))
        self.writer.flush()


def read_log(folder: Path) -> list[dict[str, Any]]:
    """The records of a run's steps."""
    return [json.loads(line) for line in (folder / LOG_FILE).read_bytes().splitlines()]


def summarise_log(folder: Path) -> dict[str, Any]:
    """The time that a run's steps took, and how many of them were skipped."""
    log = read_log(folder)
    return {
        "training_seconds": round(sum(record["seconds"] for record in log), 1),
        "skipped_steps": sum(record["skipped"] for record in log),
    }
