"""Runs a command as a user would, and measures its time and memory."""

import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from jaxnerv.errors import InputError

_WATCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[2:])
open(sys.argv[1], "w").write(str(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss))
sys.exit(status)
"""


def command(folder: Path, line: str, *, status: int = 0, cached: bool = False) -> dict[str, Any]:
    """Runs jaxnerv in a process of its own. If `cached`, it shares compiled code in the folder."""
    arguments = [sys.executable, "-m", "jaxnerv", *shlex.split(line), "--json"]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": str(cached)}
    environment |= {"XDG_CACHE_HOME": str(folder)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # the benchmark's own
    began = time.monotonic()
    ended = subprocess.run(
        [sys.executable, "-c", _WATCHER, "peak", *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    seconds = time.monotonic() - began
    if ended.returncode != status:
        raise InputError(f"`jaxnerv {line}` ended with status {ended.returncode}: {ended.stderr}")
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "command": f"jaxnerv {line}",
        "wall_seconds": seconds,
        "peak_megabytes": int((folder / "peak").read_text()) * unit / 1e6,
        "messages": [x.strip() for x in ended.stderr.splitlines() if x.strip() and "%|" not in x],
        "printed": json.loads(ended.stdout or "null"),
    }
