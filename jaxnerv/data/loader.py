"""Prepares the next batches while the devices work."""

from collections.abc import Callable, Generator
from typing import TypeVar

Batch = TypeVar("Batch")


def load_ahead(
    make: Callable[[int], Batch], steps: range, *, workers: int
) -> Generator[Batch, None, None]:
    """Yields `make(step)` in order, from so many of grain's threads. Their errors are raised here.

    Threads share one cache of decoded clips, and FFmpeg and Pillow let them run side by side.
    """
    import grain  # slow to load, and only a run that trains needs it

    options = grain.ReadOptions(num_threads=workers, prefetch_buffer_size=workers + 2)
    dataset = grain.MapDataset.range(steps.start, steps.stop).map(make)
    batches = iter(dataset.to_iter_dataset(options))
    try:
        yield from batches
    finally:
        batches.close()
