"""Finds a network's weights in a checkpoint, whatever the training script wrapped them in."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.torch_import.archive import Archive
from jaxnerv.torch_import.unpickling import Tensor
from jaxnerv.video.readers.reader import explained_read_failures, require_file

State = dict[str, np.ndarray]

# Left by DataParallel, and by an early version of NeRV's code.
_WRAPPERS = re.compile(r"^(module\.)+|(?<=\.)blocks\.0\.")
# thop's and batch norm's.
_COUNTERS = ("total_ops", "total_params", "num_batches_tracked")
_LONGEST_NAME = 200


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Float32 arrays, in PyTorch's names and layouts."""

    state: State
    embeddings: np.ndarray | None
    has_norm: bool
    """Whether the decoder is known to have norm layers, even ones without weights."""


def read_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Raises InputError unless the file holds a state dict."""
    name = os.fspath(path)
    with explained_read_failures(name):
        require_file(name)
        try:
            with Path(name).open("rb") as file:
                return _unwrap(Archive(file))
        except InputError as error:
            raise InputError(f"Cannot import {name}: {error}") from error
        except ValueError as error:
            raise InputError(f"{name} is damaged: {error}. Copy or download it again.") from error


def _unwrap(archive: Archive) -> Checkpoint:
    table, embeddings = archive.contents, None
    match table:
        case {"embed": stored, "model": table}:
            embeddings = _values(archive, stored)
        case {"state_dict": table}:
            pass
    if not isinstance(table, dict) or not all(
        isinstance(name, str) and len(name) <= _LONGEST_NAME for name in table
    ):
        raise _no_state()
    limits.require(len(table), limits.TENSORS, "tensors")
    state = {
        _WRAPPERS.sub("", name): _values(archive, stored)
        for name, stored in table.items()
        if not name.endswith(_COUNTERS)
    }
    for name in [name.removesuffix("_orig") for name in state if name.endswith("_orig")]:
        weight, mask = state.pop(f"{name}_orig"), state.pop(f"{name}_mask", None)
        if mask is None or mask.shape != weight.shape:
            raise ValueError("a pruned weight lacks its mask")
        state[name] = weight * mask
    return Checkpoint(state, embeddings, _has_norm(table))


def _values(archive: Archive, stored: Any) -> np.ndarray:
    match stored:
        case Tensor():
            return archive.array(stored)
        case {"quant": Tensor() as levels, "min": Tensor() as least, "scale": Tensor() as step}:
            for part in (least, step):
                sides = zip(part.shape[::-1], levels.shape[::-1], strict=False)
                if len(part.shape) > len(levels.shape) or any(a not in (1, b) for a, b in sides):
                    raise ValueError("a tensor's scale does not fit it")
            return archive.array(least) + archive.array(step) * archive.array(levels)
    raise _no_state()


def _has_norm(table: Any) -> bool:
    # An instance norm leaves one trace: PyTorch's norms are at version 2, and Identity is at 1.
    match getattr(table, "attributes", None):
        case {"_metadata": dict(modules)}:
            return any(
                isinstance(module, dict) and module.get("version") == 2
                for name, module in modules.items()
                if str(name).endswith(".norm")
            )
    return False


def _no_state() -> InputError:
    return InputError(
        "it holds no state dict. Give a checkpoint that NeRV's or HNeRV's code wrote."
    )
