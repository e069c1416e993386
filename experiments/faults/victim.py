"""Runs a jaxnerv command and brings a fault on it."""

import contextlib
import dataclasses
import itertools
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any, Literal

from jaxnerv.cavinr.config import PRESETS
from jaxnerv.cli import main
from jaxnerv.models import CAVINRConfig
from jaxnerv.video import parts

REPORT = "victim:"
_CHANGES = ("os.mkdir", "os.rename", "os.remove", "os.rmdir")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fault:
    """It comes `delay` seconds of processor time after the start, or after one of the changes."""

    kind: Literal["none", "kill", "no bytes", "no files"] = "none"
    change: int | None = None
    """Counts, from 0, the files and folders that Python makes, renames or removes."""
    delay: float = 0.0
    spare: int = 0
    """The pages, or the files, for which a full disk still has room."""


def _strike(fault: Fault) -> None:
    print(f"\n{REPORT} struck", file=sys.stderr, flush=True)
    if fault.kind == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    disk = Path.cwd().parent
    assert disk.is_mount(), "only a disk that was made for this may be filled"
    room = os.statvfs(disk)
    with contextlib.suppress(OSError):  # another thread may have taken the last of it
        if fault.kind == "no bytes":
            (disk / "ballast").write_bytes(
                bytes(max(room.f_bavail - fault.spare, 0) * room.f_frsize)
            )
        for index in range(room.f_favail - fault.spare if fault.kind == "no files" else 0):
            (disk / f"ballast{index}").touch()


def _arm(fault: Fault, changes: "itertools.count[int]") -> None:
    def strike_later() -> None:
        due = time.process_time() + fault.delay  # unlike the clock, it ignores a busy machine
        while (left := due - time.process_time()) > 0:
            time.sleep(max(left / (os.cpu_count() or 1), 1e-3))
        _strike(fault)

    here, timer = str(Path.cwd()), threading.Thread(target=strike_later, daemon=True)

    def watch(event: str, details: tuple[Any, ...]) -> None:
        if event in _CHANGES or (event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR)):
            path = str(details[0])
            is_ours = path.startswith(here) or not path.startswith("/")
            if is_ours and next(changes) == fault.change:
                timer.start() if fault.delay else _strike(fault)

    sys.addaudithook(watch)
    if fault.kind != "none" and fault.change is None:
        timer.start()


def _shrink() -> None:
    """What no flag makes small: the parts of a task's output, and CAVINR."""
    parts.PART_FRAMES = 2
    model = CAVINRConfig(
        clip_size=(8, 4),
        clip_frames=4,
        patch=4,
        patch_frames=2,
        width=10,
        layers=1,
        heads=2,
        head_width=3,
        feed_forward=7,
        tokens=4,
        token_width=5,
        hidden=6,
        query_heads=2,
        query_width=3,
        frequencies=6,
    )
    PRESETS["small"] = dataclasses.replace(PRESETS["small"], model=model, view=(16, 12))


def run(fault: Fault, words: list[str]) -> int:
    """The command's exit status. It also reports its changes and its time, to draw faults from."""
    _shrink()
    sys.argv[1:], changes = words, itertools.count()
    _arm(fault, changes)
    status = main()
    print(f"\n{REPORT} {next(changes)} changes in {time.process_time():.3f} s", file=sys.stderr)
    return status
