"""Runs inputs in a process of their own, which a crash or a cap may end."""

import dataclasses
import logging
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from unittest import mock

import jaxnerv
from experiments.fuzzing.targets import TARGETS, TargetName, random_for
from jaxnerv.errors import InputError

CAPS = {
    "processor_seconds": 30,
    "waiting_seconds": 600,
    "memory_bytes": 4 << 30,
    # The library refuses work by the machine's memory, so it is told of a small machine.
    "stated_memory_bytes": 1 << 30,
}
ACCEPTED, REFUSED, FAULT = "accepted", "refused", "fault"
_LIBRARY = Path(jaxnerv.__file__).parent


@dataclasses.dataclass
class Tally:
    inputs: int = 0
    accepted: int = 0
    processor_seconds: float = 0
    """With making the inputs, but without starting a process or an input that ended one."""
    clock_seconds: float = 0
    """Without starting a process, and without the time for which the job was stopped."""
    refusals: dict[str, int] = dataclasses.field(default_factory=dict)
    """By the line that found the damage."""
    faults: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    """The numbers of the inputs, by what went wrong."""

    def add(self, outcome: str, detail: str, seconds: float) -> None:
        if outcome == FAULT:
            self.faults.setdefault(detail, []).append(self.inputs)
        elif outcome == REFUSED:
            self.refusals[detail] = self.refusals.get(detail, 0) + 1
        self.inputs += 1
        self.accepted += outcome == ACCEPTED
        self.processor_seconds += seconds


def fuzz(name: TargetName, tally: Tally, *, seed: int, seconds: float, clock: float) -> None:
    """Adds the next inputs to the tally, until one of them ends the process.

    It also ends after `seconds` of processor time, or when the tally's clock reaches `clock`.
    """
    context = multiprocessing.get_context("spawn")
    results, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder:
        arguments = sender, name, Path(folder), seed, tally.inputs, seconds
        process = context.Process(target=_work, args=arguments, daemon=True)
        process.start()
        sender.close()
        results.recv()  # an EOFError here is the fuzzer's own failure to start
        try:
            while tally.clock_seconds < clock and (result := _next_of(results, tally)):
                tally.add(*result)
        except TimeoutError:
            tally.add(FAULT, "a wait without end", 0)
        except EOFError:
            process.join()
            is_slow = process.exitcode == -signal.SIGPROF
            cause = "the cap on time" if is_slow else f"exit status {process.exitcode}"
            tally.add(FAULT, cause, 0)
        process.kill()
        process.join()


def _next_of(results: Connection, tally: Tally) -> tuple[str, str, float] | None:
    """Waits a second at a time, so that a pause of the whole job is not taken for a deadlock."""
    for _ in range(CAPS["waiting_seconds"]):
        begun, is_ready = time.monotonic(), results.poll(1)
        tally.clock_seconds += min(time.monotonic() - begun, 1)
        if is_ready:
            return results.recv()
    raise TimeoutError


def outcome_of(call: Callable[[], object]) -> tuple[str, str]:
    """How a call ended, and where. A warning from arithmetic is a fault too."""
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            call()
    except InputError as error:
        cause: BaseException = error
        while cause.__cause__ and _origin(cause.__cause__):
            cause = cause.__cause__
        if isinstance(cause, MemoryError):
            return FAULT, f"the cap on memory, from {_origin(cause)}"
        return REFUSED, _origin(cause)
    except Exception as error:
        return FAULT, f"{type(error).__name__} from {_origin(error)}"
    return ACCEPTED, ""


def _origin(error: BaseException) -> str:
    """The library's innermost line."""
    lines = [
        f"{Path(frame.f_code.co_filename).relative_to(_LIBRARY)}:{line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_code.co_filename.startswith(f"{_LIBRARY}{os.sep}")
    ]
    return lines[-1] if lines else ""


def _work(
    results: Connection, name: TargetName, folder: Path, seed: int, index: int, seconds: float
) -> None:
    logging.disable()
    sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115 (progress bars)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_DATA, (CAPS["memory_bytes"],) * 2)
    mock.patch("jaxnerv.format.limits.physical_memory", lambda: CAPS["stated_memory_bytes"]).start()
    try:
        target = TARGETS[name](folder)
        results.send("ready")
        last = time.process_time()
        end = last + seconds
        while last < end:
            # With no handler, the signal ends the process, even inside compiled code.
            signal.setitimer(signal.ITIMER_PROF, CAPS["processor_seconds"])
            outcome = outcome_of(target.prepare(random_for(seed, index)))
            now = time.process_time()
            results.send((*outcome, now - last))
            last, index = now, index + 1
        results.send(None)
    finally:
        sys.stderr = sys.__stderr__
