"""Orbax checkpoints of a training state, free of any device layout.

A checkpoint counts once its commit file is in. No folder is renamed, which gcsfuse would refuse.
"""

import contextlib
import errno
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxnerv.errors import InputError
from jaxnerv.outputs import explained_failures, remove

CHECKPOINTS = "checkpoints"
COMMIT_FILE = "commit_success.txt"
KEPT = 2
_ITEM = "default"  # where a CheckpointManager looks
_METADATA_BYTES = 2**18


class Checkpoints:
    """The two newest states of a run, each under its step. `name` is the folder's in messages."""

    def __init__(self, folder: Path, *, name: str | None = None) -> None:
        self._folder, self._name = folder.resolve(), name or str(folder)
        with explained_failures(self._name):
            folder.mkdir(exist_ok=True)
            self._prune()
        # Every process holds the whole state, so the lead saves it and waits for no other.
        alone = ocp.options.MultiprocessingOptions(active_processes={0})
        self._orbax = ocp.Checkpointer(
            ocp.StandardCheckpointHandler(multiprocessing_options=alone),
            multiprocessing_options=alone,
            temporary_path_class=ocp.path.atomicity.CommitFileTemporaryPath,
        )

    def save(self, step: int, state: Any) -> None:
        """Returns once the state is on disk."""
        if step in self._steps():
            return
        arrays, folder = _by_name(jax.device_get(state)), self._folder / str(step)
        try:
            _try_room(self._folder, sum(x.nbytes for x in arrays.values()) + _METADATA_BYTES)
            folder.mkdir()
            with _threads_silenced():
                self._orbax.save(folder / _ITEM, args=ocp.args.StandardSave(arrays))
            (folder / COMMIT_FILE).touch()
            self._prune()
        except Exception as error:  # Orbax and TensorStore have no common error type
            raise InputError(
                f"Cannot write a checkpoint in {self._folder}: {_cause_of(error)}. "
                "Check the disk. The same command then resumes from the last whole checkpoint."
            ) from error

    def restore(self, like: Any) -> tuple[int, Any] | None:
        """The newest step and its state, shaped as `like`, or None before the first save."""
        step = max(self._steps(), default=None)
        if step is None:
            return None
        remedy = f"Delete {self._name}/{step} to go on from before it."
        try:
            path = self._folder / str(step) / _ITEM
            stored = self._orbax.restore(path, args=ocp.args.StandardRestore())
        except Exception as error:  # Orbax and TensorStore have no common error type
            raise InputError(f"The checkpoint of step {step} is damaged. {remedy}") from error
        wanted = _by_name(like)
        # Orbax itself accepts arrays of the wrong shape.
        if jax.tree.map(np.shape, stored) != {name: x.shape for name, x in wanted.items()}:
            raise InputError(f"The checkpoint of step {step} is of another model. {remedy}")
        return step, jax.tree.unflatten(jax.tree.structure(like), [stored[x] for x in wanted])

    def _steps(self) -> list[int]:
        names = (x.parent.name for x in self._folder.glob(f"*/{COMMIT_FILE}"))
        return sorted(map(int, filter(str.isdecimal, names)))

    def _prune(self) -> None:
        """Removes old checkpoints and unfinished ones. The commit file goes first."""
        kept = set(map(str, self._steps()[-KEPT:]))
        for folder in list(self._folder.iterdir()):
            is_ours = folder.name.partition(".orbax-checkpoint-tmp")[0].isdecimal()
            if is_ours and folder.name not in kept:
                remove(folder / COMMIT_FILE)
                remove(folder)


@contextlib.contextmanager
def _threads_silenced() -> Iterator[None]:
    """A failed write is raised here, but Orbax's threads also print tracebacks of it.

    So does each other write, on finding its event loop closed. Those may end at any time before
    the exit, so after a failure the silence stays.
    """
    previous, orbax_log = sys.unraisablehook, logging.getLogger("absl")

    def hook(unraisable: Any) -> None:
        if str(unraisable.exc_value) != "Event loop is closed":
            previous(unraisable)

    def is_shown(record: logging.LogRecord) -> bool:
        return "orbax" not in record.pathname

    sys.unraisablehook = hook
    orbax_log.addFilter(is_shown)
    yield
    sys.unraisablehook = previous
    orbax_log.removeFilter(is_shown)


def _cause_of(error: Exception) -> str:
    """TensorStore puts the system's words amid pages of its own settings."""
    known = (x for x in map(os.strerror, errno.errorcode) if x in str(error))
    return max(known, key=len, default=str(error).partition(" [")[0][:200])


def _try_room(folder: Path, size: int) -> None:
    """Fails before the disk is filled. Unlike a look at the free space, it meets quotas too."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(probe.fileno(), 0, size)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise


def _by_name(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
