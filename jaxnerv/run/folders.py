"""A run's folder, which belongs to one set of settings and one process at a time."""

import contextlib
import dataclasses
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

from flax import traverse_util

from jaxnerv.errors import InputError
from jaxnerv.outputs import atomic_output, hold
from jaxnerv.run.buckets import name_of, read_file, remote_at
from jaxnerv.run.checkpoints import CHECKPOINTS
from jaxnerv.run.mirrors import Mirror

FORMAT_VERSION = 1
CONFIG_FILE = "config.json"
SPLIT_FILE = "split.json"
_LOCK_FILE = ".lock"


@dataclasses.dataclass(frozen=True)
class RunFolder:
    """Where a run works, which is always on a local disk."""

    path: Path
    name: str
    """As the user wrote it."""
    send: Callable[[], None] = lambda: None
    """For a run in a bucket, copies there what is new."""


def saved_config(folder: Path) -> dict[str, Any] | None:
    """The settings of the run in `folder`, if there is one."""
    if (text := read_file(folder, CONFIG_FILE)) is None:
        return None
    try:
        stored = json.loads(text)
        version, config = int(stored["jaxnerv_run_version"]), dict(stored["config"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{name_of(folder)}/{CONFIG_FILE} is no jaxnerv run's config. Choose another --out."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name_of(folder)} was written by a newer jaxnerv. Upgrade to continue it."
        )
    return config


def begun_config(folder: Path) -> dict[str, Any] | None:
    """The same, once that run has saved anything. Until then its folder may take new settings."""
    return saved_config(folder) if _names(folder, CHECKPOINTS) else None


@contextlib.contextmanager
def claim(folder: Path, config: dict[str, Any], split: Any = None) -> Iterator[RunFolder]:
    """Holds `folder` for a run with these settings, new or continued; refuses any other use."""
    name, remote, config = name_of(folder), remote_at(folder), json.loads(json.dumps(config))
    if remote.is_file() if remote else folder.exists() and not folder.is_dir():
        raise InputError(f"{name} is a file, and a run needs a folder. Choose another --out.")
    if saved_config(folder) is None and any(not x.startswith(".") for x in _names(folder)):
        raise InputError(f"{name} holds other files. Choose a new or empty folder for --out.")
    with contextlib.ExitStack() as held:
        if not remote:
            hold(held.enter_context(_lock_file(folder)).fileno(), folder)
        if begun := begun_config(folder):
            _check_same(name, begun, config)
        run = RunFolder(folder, name)
        if remote:
            local = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="jaxnerv-")))
            run = RunFolder(local, name, Mirror(remote, local).send)
        with atomic_output(run.path / CONFIG_FILE) as temporary:
            stored = {"jaxnerv_run_version": FORMAT_VERSION, "config": config}
            temporary.write_text(json.dumps(stored, indent=2) + "\n")
        run.send()  # by itself, since it marks the folder as a run's
        if split is not None:
            with atomic_output(run.path / SPLIT_FILE) as temporary:
                temporary.write_text(json.dumps(split, indent=1) + "\n")
        yield run


def _names(folder: Path, inside: str = "") -> list[str]:
    remote = remote_at(folder)
    return remote.names(inside) if remote else [x.name for x in (folder / inside).glob("*")]


def _lock_file(folder: Path) -> TextIO:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return (folder / _LOCK_FILE).open("a")
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}. Change --out.") from error


def _check_same(folder: str, saved: dict[str, Any], config: dict[str, Any]) -> None:
    before, now = (traverse_util.flatten_dict(x, sep=".") for x in (saved, config))
    changes = [
        f"{name} was {before.get(name)}, now {now.get(name)}"
        for name in now | before
        if before.get(name) != now.get(name)
    ]
    if changes:
        raise InputError(
            f"{folder} holds a run with other settings ({'; '.join(changes[:3])}).\n"
            "Repeat its command to continue it, or choose another --out."
        )
