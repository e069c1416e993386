"""Orbax checkpoints of a training state, free of any device layout."""

import errno
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxnerv.errors import InputError

_METADATA_BYTES = 2**18


class Checkpoints:
    """The two newest states of a run, each saved atomically under its step."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(exist_ok=True)
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2,
            create=False,
            enable_async_checkpointing=False,
            cleanup_tmp_directories=True,
            # Every process holds the whole state, so the lead saves it and waits for no other.
            multiprocessing_options=ocp.options.MultiprocessingOptions(active_processes={0}),
        )
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    def save(self, step: int, state: Any) -> None:
        """Returns once the state is on disk."""
        if step == self._manager.latest_step():
            return
        arrays = _by_name(jax.device_get(state))
        try:
            # A write that fails inside Orbax leaves others running, and each prints a traceback.
            _try_room(self._folder, sum(x.nbytes for x in arrays.values()) + _METADATA_BYTES)
            self._manager.save(step, args=ocp.args.StandardSave(arrays))
        except Exception as error:  # Orbax and TensorStore have no common error type
            cause = getattr(error, "strerror", None) or str(error).rpartition(": ")[2]
            raise InputError(
                f"Cannot write a checkpoint in {self._folder}: {cause}. "
                "Check the disk. The same command then resumes from the last whole checkpoint."
            ) from error

    def restore(self, like: Any) -> tuple[int, Any] | None:
        """The newest step and its state, shaped as `like`, or None before the first save."""
        step = self._manager.latest_step()
        if step is None:
            return None
        remedy = f"Delete {self._folder / str(step)} to go on from before it."
        try:
            stored = self._manager.restore(step, args=ocp.args.StandardRestore())
        except Exception as error:  # Orbax and TensorStore have no common error type
            raise InputError(f"The checkpoint of step {step} is damaged. {remedy}") from error
        wanted = _by_name(like)
        # Orbax itself accepts arrays of the wrong shape.
        if jax.tree.map(np.shape, stored) != {name: x.shape for name, x in wanted.items()}:
            raise InputError(f"The checkpoint of step {step} is of another model. {remedy}")
        return step, jax.tree.unflatten(jax.tree.structure(like), [stored[x] for x in wanted])


def _try_room(folder: Path, size: int) -> None:
    """Unlike a look at the free space, this meets quotas too."""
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
