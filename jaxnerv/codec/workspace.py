"""The folder beside an output that holds finished segments and fits in progress."""

import contextlib
import hashlib
import logging
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from jaxnerv.errors import InputError
from jaxnerv.methods.contract import Plan
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.outputs import atomic_output, held_folder, remove

_log = logging.getLogger(__name__)

_OURS = re.compile(r"([0-9a-f]{16}-\d+|\.partial-\w+)\.(segment|fit)")
_WORK_FORMAT = "0.1.0"  # changes only if saved work can no longer be taken up


def folder_of(output: str | os.PathLike[str]) -> Path:
    """Beside the output, even if that is a folder named as `frames/` or `.`."""
    path = Path(output)
    return Path(f"{path.resolve() if path.name in ('', '..') else path}.resume")


def fingerprint_of(pixel_digest: bytes, plan: Plan, options: EncodeOptions) -> str:
    """Differs between any two encodes whose work in progress is not interchangeable."""
    (choice, rate, training, compression), (settled, data) = options, plan.identity()
    # Saved work is found by this very text, so its spelling is part of the format.
    text = (
        f"({_WORK_FORMAT!r}, Settings(model=None, params={choice.params!r}, bpp={rate.bpp!r}, "
        f"epochs={training.epochs!r}, seconds={training.seconds!r}, init=None, "
        f"segment_frames={training.segment_frames!r}, seed={training.seed!r}, "
        f"compression={compression!r}), {settled}, {plan.header.lengths}, {plan.epochs!r})"
    ) + repr(training.fit_every) * int(training.fit_every > 1)
    return hashlib.sha256(pixel_digest + text.encode() + data).hexdigest()


def holds_work(output: str | os.PathLike[str], fingerprint: str) -> bool:
    return any(folder_of(output).glob(f"{fingerprint[:16]}-*"))


class Workspace:
    """Files are named by a fingerprint of frames and settings, so no other job can take them up."""

    def __init__(self, output: str | os.PathLike[str], fingerprint: str) -> None:
        self.folder = folder_of(output)
        self._prefix = f"{fingerprint[:16]}-"
        self._held = contextlib.ExitStack()
        try:
            self._held.enter_context(held_folder(self.folder, output))
        except OSError as error:
            raise InputError(
                f"Cannot make the working folder {self.folder}: {str(error.strerror).lower()}. "
                "Choose another output."
            ) from error
        if holds_work(output, fingerprint):
            _log.info("Resuming from %s.", self.folder)
        elif any(not x.name.startswith(".") for x in self._files()):
            _log.warning(
                "%s holds work on other frames or settings. This run starts afresh, and removes "
                "that work once it has succeeded.",
                self.folder,
            )

    def save_segment(self, index: int, data: bytes) -> None:
        self._write(self._path(index, "segment"), data)
        self._path(index, "fit").unlink(missing_ok=True)

    def has_work(self) -> bool:
        return any(self.folder.glob(f"{self._prefix}*"))

    def has_segment(self, index: int) -> bool:
        return self._read(self._path(index, "segment")) is not None

    def segment(self, index: int) -> bytes:
        data = self._read(self._path(index, "segment"))
        if data is None:
            raise InputError(f"A segment is gone from {self.folder}. Run the command again.")
        return data

    def save_fit(self, index: int, fit: Any) -> None:
        leaves = {str(at): np.array(x, order="C") for at, x in enumerate(jax.tree.leaves(fit))}
        self._write(self._path(index, "fit"), safetensors.numpy.save(leaves))

    def load_fit(self, index: int, template: Callable[[], Any]) -> Any:
        """The saved fit, if any, in the structure of the one that `template` makes."""
        data = self._read(self._path(index, "fit"))
        if data is None:
            return None
        saved, (leaves, tree) = safetensors.numpy.load(data), jax.tree.flatten(template())
        restored = (
            saved[str(at)].item() if isinstance(like, int | float) else saved[str(at)]
            for at, like in enumerate(leaves)
        )
        return jax.tree.unflatten(tree, restored)

    def clear(self) -> None:
        """Removes every job's files, and nothing else."""
        for path in self._files():
            remove(path)

    def close(self) -> None:
        """Removes the folder if it is empty, and lets other processes have it."""
        self._held.close()

    def _files(self) -> list[Path]:
        return [path for path in self.folder.iterdir() if _OURS.fullmatch(path.name)]

    def _path(self, index: int, kind: str) -> Path:
        return self.folder / f"{self._prefix}{index}.{kind}"

    def _write(self, path: Path, data: bytes) -> None:
        with atomic_output(path) as temporary:
            temporary.write_bytes(zlib.crc32(data).to_bytes(4, "little") + data)

    def _read(self, path: Path) -> bytes | None:
        if not path.is_file():
            return None
        stored = path.read_bytes()
        if stored[:4] == zlib.crc32(stored[4:]).to_bytes(4, "little"):
            return stored[4:]
        _log.warning("%s is damaged, so its work is done again.", path)
        path.unlink()
        return None
