"""Runs a case's command, in one process or two."""

import contextlib
import dataclasses
import json
import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from experiments.faults.cases import Case
from experiments.faults.victim import Fault
from jaxnerv.errors import InputError

_ROOT = Path(__file__).parents[2]
_UNSHARE = ["unshare", "--map-root-user", "--mount"]  # mounts there need no privilege


class Ending(NamedTuple):
    status: int
    said: str


class Launcher:
    """Its commands take their inputs and compiled programs from the folder `shared`."""

    def __init__(self, shared: Path, *, fills_disks: bool) -> None:
        if fills_disks and not can_mount():
            raise InputError("Full disks need Linux's user namespaces. Give --full-disks 0.")
        self._shared, self._prefix = shared, _UNSHARE * fills_disks
        self._servers: list[Any] = []

    def launch(self, case: Case, fault: Fault, desk: Path, *, processes: int) -> list[Ending]:
        """Runs in the folder `desk`, and logs beside it. Only process 0 meets the fault."""
        words = [x.format(inputs=self._shared / "inputs") for x in shlex.split(case.line)]
        if processes > 1:
            with socket.create_server(("127.0.0.1", 0)) as probe:
                words += ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}"]
        self._servers += [self._server() for _ in range(len(self._servers), processes)]
        logs = [desk.with_name(f"{index}.log") for index in range(processes)]
        for index, log in enumerate(logs):
            cluster = ["--processes", str(processes), "--process-id", str(index)] * (processes > 1)
            own = dataclasses.asdict(Fault() if index else fault)
            request = json.dumps([own, words + cluster, str(desk), str(log)])
            print(request, file=self._servers[index].stdin, flush=True)
        return [
            Ending(int(server.stdout.readline()), log.read_text(errors="replace"))
            for server, log in zip(self._servers, logs, strict=False)
        ]

    def close(self) -> None:
        for server in self._servers:
            server.communicate()

    def _server(self) -> subprocess.Popen[str]:
        environment = {
            name: value
            for name, value in os.environ.items()
            if "_proxy" not in name.lower() and not name.startswith(("JAX_COMPILATION", "SLURM_"))
        }
        environment |= {"XDG_CACHE_HOME": str(self._shared), "JAX_PLATFORMS": "cpu"}
        environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        return subprocess.Popen(
            [*self._prefix, sys.executable, "-m", "experiments.faults.server"],
            env=environment | {"PYTHONPATH": str(_ROOT), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is for the experiment, which stops between trials
        )


def can_mount() -> bool:
    with contextlib.suppress(FileNotFoundError):
        return subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0
    return False
