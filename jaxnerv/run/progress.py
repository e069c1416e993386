"""The progress bar of every long job."""

import contextlib
import sys
from collections.abc import Iterator

from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(
    label: str, *, total: float, done: int = 0, unit: str = "step", hidden: bool = False
) -> Iterator[tqdm]:
    """A bar with the time left, on standard error; redrawn rarely when that is a file."""
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.2 if interactive else 15
    with tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=unit,
        bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]" if unit == "%" else None,
        mininterval=interval,
        maxinterval=60,
        disable=hidden,
    ) as bar:
        yield bar
