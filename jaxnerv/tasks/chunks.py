"""Cuts a task into chunks of frames with their context, and shares them among threads."""

import collections
import contextlib
import hashlib
import itertools
import math
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxnerv.run.devices import core_count, default_devices
from jaxnerv.run.signals import Interrupted, stop_requests
from jaxnerv.run.workers import working_on

_CHUNK_BYTES = 2**27  # of frames in and out, unless the reach asks for more


class Window:
    """Reads frames and their holes once, in order, and holds only those last asked for."""

    def __init__(self, frames: Iterable[np.ndarray], holes: Iterable[np.ndarray] | None) -> None:
        self._pairs = zip(frames, itertools.repeat(None) if holes is None else holes, strict=False)
        self._held: collections.deque[tuple[np.ndarray, Any]] = collections.deque()
        self._hash = hashlib.sha256()
        self._digests: list[bytes] = []

    def take(self, span: range) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
        """No span may start before an earlier one."""
        while True:
            while self._held and len(self._digests) - len(self._held) < span.start:
                self._held.popleft()
            if len(self._digests) >= span.stop:
                break
            self._held.append(pair := next(self._pairs))
            for array in pair[: 1 if pair[1] is None else 2]:
                self._hash.update(np.ascontiguousarray(array).data)
            self._digests.append(self._hash.digest()[:16])
        pairs = list(itertools.islice(self._held, len(span)))
        return [x for x, _ in pairs], [x for _, x in pairs if x is not None] or None

    def digest(self, stop: int) -> bytes:
        """Of everything before that frame, which must have been read."""
        return self._digests[stop - 1]


def workers_for(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    """A device for each thread. A lone CPU gets two, so that NumPy and XLA work at once."""
    devices = devices or default_devices()
    is_lone_cpu = len(devices) == 1 and devices[0].platform == "cpu"
    return list(devices) * (2 if is_lone_cpu and core_count() > 1 else 1)


def context(places: np.ndarray, reach: int, frames: int) -> range:
    """The input frames on which these ascending places depend."""
    return range(max(int(places[0]) - reach, 0), min(math.ceil(places[-1]) + reach + 1, frames))


def cut(
    places: np.ndarray, *, reach: int, workers: int, frame_bytes: int, zoom: int
) -> Iterator[np.ndarray]:
    """The places, in chunks of even lengths that give every worker the same number."""
    stride = (places[-1] - places[0] + 1) / len(places)
    affordable = _CHUNK_BYTES / (frame_bytes * (stride + zoom**2))
    length = max(min(affordable, 8 * max(reach, 1) / stride), 2 * reach / max(stride, 1), 1)
    count = min(workers * math.ceil(len(places) / length / workers), len(places))
    widest = 2 * length * stride  # with uneven timing, a few places may span many frames
    for chunk in np.array_split(places, count):
        while len(chunk):
            end = np.searchsorted(chunk, chunk[0] + widest, "right")
            yield chunk[:end]
            chunk = chunk[end:]


def in_order(
    jobs: Iterable[Callable[[], Iterable[np.ndarray]]],
    workers: Sequence[jax.Device],
    on_frame: Callable[[], Any],
) -> Generator[np.ndarray, None, None]:
    """The frames of one job after another, as soon as each is made.

    One job waits beyond those that run, and no more are drawn, so memory stays flat.
    """
    free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in workers:
        free.put(device)
    closed, lock = threading.Event(), threading.Lock()

    def work(job: Callable[[], Iterable[np.ndarray]], made: queue.SimpleQueue[Any]) -> None:
        device = free.get()
        try:
            with working_on(device):
                for frame in job():
                    made.put(np.asarray(frame))
                    if closed.is_set():
                        break
                    with lock:
                        on_frame()
        finally:
            free.put(device)
            made.put(None)

    def begin(job: Callable[[], Iterable[np.ndarray]]) -> Iterator[np.ndarray]:
        made: queue.SimpleQueue[Any] = queue.SimpleQueue()
        return drain(made, pool.submit(work, job, made).result)

    def drain(made: queue.SimpleQueue[Any], check: Callable[[], None]) -> Iterator[np.ndarray]:
        while not stops:
            # In short waits, since on some systems a signal's handler runs only between them.
            with contextlib.suppress(queue.Empty):
                if (frame := made.get(timeout=0.2)) is None:
                    return check()
                yield frame
        raise Interrupted("Stopped before any work could be saved.", stops[0])

    with stop_requests() as stops, ThreadPoolExecutor(len(workers)) as pool:
        try:
            begun = map(begin, jobs)
            pending = collections.deque(itertools.islice(begun, len(workers) + 1))
            while pending:
                yield from pending.popleft()
                pending.extend(itertools.islice(begun, 1))
        finally:
            closed.set()
            pool.shutdown(cancel_futures=True)
