"""Orbax checkpoints of a training state, free of any device layout."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxnerv.errors import InputError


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
        if step != self._manager.latest_step():
            self._manager.save(step, args=ocp.args.StandardSave(_by_name(jax.device_get(state))))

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


def _by_name(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
