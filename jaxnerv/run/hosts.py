"""Several processes as one run, under jax.distributed. Process 0 leads: it alone touches the files.

Every process must make the same calls here in the same order. With one process they cost nothing.
"""

import atexit
import contextlib
import dataclasses
import hashlib
import ipaddress
import json
import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxnerv.errors import InputError
from jaxnerv.run.signals import Interrupted

_log = logging.getLogger(__name__)

Plain = TypeVar("Plain")

_LOST_PEER = "(?i)connection (closed|reset)|broken pipe|remote process exited"
_SETTINGS = {
    "jax_enable_preemption_service": False,  # SIGTERM is the driver's
    # Only the lead's host would fill it, and GPUs that tune kernels together must all compile.
    "jax_enable_compilation_cache": False,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cluster:
    """Where a run's processes meet. With nothing given, they are the tasks of this `srun`."""

    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None

    def __post_init__(self) -> None:
        fields = dataclasses.astuple(self)
        if None in fields and fields not in ((None, None, None), (None, 1, None)):
            raise InputError("Give --coordinator, --processes and --process-id together.")

    def initialize_options(self) -> dict[str, Any] | None:
        """For `jax.distributed.initialize`, or None for a process by itself."""
        if self.coordinator is None:
            return None if self.processes == 1 else _slurm_options()
        address = re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", self.coordinator)
        if not address or not 0 < int(address[2]) < 2**16:
            raise InputError(
                f"{self.coordinator!r} is no --coordinator. Write process 0's HOST:PORT, such as "
                "node1:29500."
            )
        if self.process_id not in range(self.processes or 0):
            raise InputError("--process-id counts from 0 to one below --processes.")
        return {
            "coordinator_address": self.coordinator,
            # A host's own name may resolve to loopback on it, so only an address narrows this.
            "coordinator_bind_address": self.coordinator if _is_address(address[1]) else None,
            "num_processes": self.processes,
            "process_id": self.process_id,
            "cluster_detection_method": "deactivate",
        }


@contextlib.contextmanager
def joined(cluster: Cluster) -> Iterator[None]:
    """Joins the other processes, if there are any. For commands: a failure ends the process."""
    if not jax.distributed.is_initialized() and (options := cluster.initialize_options()):
        _initialize(options)
    if not jax.distributed.is_initialized():
        yield
        return
    try:
        with _lead_speaks():
            yield
    except Interrupted:  # all stop at the same step, and leave together
        raise
    except BaseException as error:
        atexit.register(_exit_at_once)  # JAX's own hook would wait minutes for the others
        if re.search(_LOST_PEER, str(error)) and not isinstance(error, InputError):
            raise InputError(
                f"Lost touch with another process ({error}).\n"
                "If it was stopped, start them all again: the run resumes from its last checkpoint."
            ) from error
        raise


def process_count() -> int:
    """Unlike JAX's own, it starts no backend in a process that is alone."""
    return jax.process_count() if jax.distributed.is_initialized() else 1


def lead_only(work: Callable[[], Plain]) -> Plain | None:
    """Runs `work` on the lead. The others get None, and do not wait."""
    return work() if process_count() == 1 or jax.process_index() == 0 else None


def on_lead(work: Callable[[], Plain]) -> Plain:
    """Runs `work` on the lead. All get its result, which must suit JSON, or its InputError."""
    if process_count() == 1:
        return work()
    outcome: dict[str, Any]
    try:
        outcome = {"result": lead_only(work)}
    except (InputError, OSError) as error:
        outcome = {"error": str(error)}
    text = np.frombuffer(json.dumps(outcome).encode(), np.uint8)
    length = int(from_lead(np.int32(len(text))))
    shared = json.loads(from_lead(np.resize(text, length)).astype(np.uint8).tobytes())
    if "error" in shared:
        raise InputError(shared["error"])
    return shared["result"]


def from_lead(arrays: Any) -> Any:
    """The lead's tree of arrays. The others give one of the same shapes."""
    return arrays if process_count() == 1 else multihost_utils.broadcast_one_to_all(arrays)


def require_same(config: dict[str, Any]) -> None:
    """Processes that disagree would otherwise train on, and say nothing."""
    digest = int.from_bytes(hashlib.sha256(json.dumps(config).encode()).digest()[:3])
    if _largest(digest) != -_largest(-digest):
        raise InputError(
            "The processes differ in their settings or clips. Give all the same flags and data."
        )


def _largest(number: int) -> int:
    """Of the numbers that the processes give."""
    if process_count() == 1:
        return number
    return int(multihost_utils.process_allgather(np.int32(number)).max())


def _slurm_options() -> dict[str, Any] | None:
    # The other tasks of srun --pty run nothing. An srun in its shell inherits the variable, but
    # not the terminal.
    is_shell = "SLURM_PTY_PORT" in os.environ and _has_terminal()
    if is_shell or int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) == 1:
        return None
    # JAX takes the GPU with the task's number, which is wrong if SLURM shows it only its own.
    has_one = re.fullmatch("[^,]+", os.environ.get("CUDA_VISIBLE_DEVICES", ""))
    # The method is named, since JAX's other detectors ask cloud metadata servers.
    return {"cluster_detection_method": "slurm", "local_device_ids": [0] if has_one else None}


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True


def _initialize(options: dict[str, Any]) -> None:
    _log.info("Waiting for the other processes. To run alone, give just --processes 1.")
    for name in _SETTINGS.keys() & jax.config.values.keys():
        jax.config.update(name, _SETTINGS[name])
    jax.distributed.initialize(**options)


@contextlib.contextmanager
def _lead_speaks() -> Iterator[None]:
    """The others keep their own notices, but print no progress and, afterwards, no result."""
    output = os.dup(1)
    os.dup2(2, 1)  # Gloo announces itself where --json's object belongs
    try:
        if not lead_only(lambda: True):
            logging.getLogger("jaxnerv").setLevel(logging.WARNING)
            os.dup2(os.open(os.devnull, os.O_WRONLY), output)
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)


def _is_address(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(host.strip("[]")))
    return host == "localhost"


def _exit_at_once() -> None:
    sys.stderr.flush()
    os._exit(1)
