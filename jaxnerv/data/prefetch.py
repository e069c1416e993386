"""Prepares the next batches while the devices work."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Batch = TypeVar("Batch")


def prefetch(
    make: Callable[[int], Batch], steps: Iterable[int], *, ahead: int = 3
) -> Generator[Batch, None, None]:
    """Yields `make(step)` in order, from one background thread. Its errors are raised here."""
    worker = ThreadPoolExecutor(1, "prefetch")
    submitted = (worker.submit(make, step) for step in steps)
    try:
        waiting = deque(itertools.islice(submitted, ahead))
        while waiting:
            waiting.extend(itertools.islice(submitted, 1))
            yield waiting.popleft().result()
    finally:
        worker.shutdown(cancel_futures=True)
