"""Imports jaxnerv once, and forks a victim for each line of standard input.

The imports would take half of each run. A victim is still a process of its own, which starts JAX's
backend and ends as any Python program does.
"""

import contextlib
import gc
import importlib
import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from experiments.faults import victim
from jaxnerv.cli import COMMANDS

_PATIENCE = 300


@contextlib.contextmanager
def _own_disk(desk: Path) -> Iterator[Path]:
    """Moves the folder to a small disk and back. Only this process's namespace sees the mount."""
    (disk := desk.with_name("disk")).mkdir(exist_ok=True)
    subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=32m,nr_inodes=2k", "none", disk], check=True
    )
    yield Path(shutil.move(desk, disk))
    shutil.move(disk / desk.name, desk)
    subprocess.run(["umount", disk], check=True)


def _serve() -> int:
    for name in COMMANDS:
        importlib.import_module(f"jaxnerv.cli.{name.replace('-', '_')}")
    gc.freeze()  # or each victim's collector would copy every page
    for line in sys.stdin:
        given, words, desk, log = json.loads(line)
        fault = victim.Fault(**given)
        with contextlib.ExitStack() as held:
            if fault.kind in ("no bytes", "no files"):
                desk = held.enter_context(_own_disk(Path(desk)))
            if (child := os.fork()) == 0:
                held.pop_all()
                signal.alarm(_PATIENCE)
                os.chdir(desk)
                os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 1)
                os.dup2(1, 2)
                return victim.run(fault, words)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        print(status, flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(_serve())
