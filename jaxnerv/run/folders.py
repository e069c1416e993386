"""A run's folder, which belongs to one set of settings and one process at a time."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flax import traverse_util

from jaxnerv.errors import InputError
from jaxnerv.outputs import atomic_output, hold, refuse_url

FORMAT_VERSION = 1
CONFIG_FILE = "config.json"
CHECKPOINTS = "checkpoints"
SPLIT_FILE = "split.json"
_LOCK_FILE = ".lock"


def saved_config(folder: Path) -> dict[str, Any] | None:
    """The settings of the run in `folder`, if there is one."""
    path = folder / CONFIG_FILE
    if not path.is_file():
        return None
    try:
        stored = json.loads(path.read_bytes())
        version, config = int(stored["jaxnerv_run_version"]), dict(stored["config"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is no jaxnerv run's config. Choose another --out.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer jaxnerv. Upgrade to continue it.")
    return config


def begun_config(folder: Path) -> dict[str, Any] | None:
    """The same, once that run has saved anything. Until then its folder may take new settings."""
    return saved_config(folder) if any((folder / CHECKPOINTS).glob("*")) else None


@contextlib.contextmanager
def claim(folder: Path, config: dict[str, Any], split: Any = None) -> Iterator[None]:
    """Holds `folder` for a run with these settings, new or continued; refuses any other use."""
    refuse_url(folder)
    config = json.loads(json.dumps(config))
    saved = saved_config(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a run needs a folder. Choose another --out.")
    if saved is None and any(not x.name.startswith(".") for x in folder.glob("*")):
        raise InputError(f"{folder} holds other files. Choose a new or empty folder for --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / _LOCK_FILE).open("a")
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}. Change --out.") from error
    with lock:
        hold(lock.fileno(), folder)
        if saved is not None and begun_config(folder):
            _check_same(folder, saved, config)
        with atomic_output(folder / CONFIG_FILE) as temporary:
            stored = {"jaxnerv_run_version": FORMAT_VERSION, "config": config}
            temporary.write_text(json.dumps(stored, indent=2) + "\n")
        if split is not None:
            with atomic_output(folder / SPLIT_FILE) as temporary:
                temporary.write_text(json.dumps(split, indent=1) + "\n")
        yield


def _check_same(folder: Path, saved: dict[str, Any], config: dict[str, Any]) -> None:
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
