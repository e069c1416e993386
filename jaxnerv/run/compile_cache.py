"""Keeps compiled programs on disk, so that the second run of a command starts sooner."""

import contextlib
import os
import platform
import re
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

_MOST_BYTES = 1 << 29
_LEAST_COMPILE_SECONDS = 0.1
_CACHE_FAILURE = re.compile(r"Error \w+ing persistent compilation cache entry for '(.*?)'")


def cache_compiled_programs() -> None:
    """Gives JAX a cache in the user's folder, unless they have named one. Process-wide.

    It does not import JAX, which a command may never need.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxnerv"
        root.mkdir(0o700, parents=True, exist_ok=True)
        _remove_oldest(root)
    except (OSError, RuntimeError):  # with no home to write in, every run compiles
        return
    if not os.access(root, os.W_OK):
        return
    # Hosts that share a home need not share an instruction set.
    folder = root / f"compiled-{zlib.crc32(os.fsencode(platform.node())):08x}"
    options = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": _LEAST_COMPILE_SECONDS,
    }
    for name, value in options.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            if jax := sys.modules.get("jax"):
                jax.config.update(name, value)
    _mend_when_warned(folder)


def _mend_when_warned(folder: Path) -> None:
    """JAX writes entries in place, and never replaces one that a kill or a full disk cut short."""
    show = warnings.showwarning

    def mend(message: Warning | str, *rest: Any, **options: Any) -> None:
        if not (failure := _CACHE_FAILURE.match(str(message))):
            return show(message, *rest, **options)
        # The warning names the program but not the entry. JAX goes on to compile and write it.
        for path in folder.glob("*-cache"):
            if path.name.startswith(f"{failure[1]}-"):
                with contextlib.suppress(OSError):
                    path.unlink()

    warnings.showwarning = mend


def _remove_oldest(root: Path) -> None:
    files = [(path.stat(), path) for path in root.glob("compiled-*/*-cache")]
    room = _MOST_BYTES
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (room := room - status.st_size) < 0:
            path.unlink(missing_ok=True)
