"""Notices about one source, each given once however often it is read."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator

_HELD_BACK = contextvars.ContextVar("held_back", default=False)


class Notices:
    """Logs warnings prefixed with the source's name, leaving out repeats."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._given: set[str] = set()

    def warn(self, message: str) -> None:
        if message not in self._given and not _HELD_BACK.get():
            self._given.add(message)
            logging.getLogger(__name__).warning("%s: %s", self.name, message)


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """For a look at a source that will be opened again, and give its notices then."""
    token = _HELD_BACK.set(True)
    try:
        yield
    finally:
        _HELD_BACK.reset(token)
