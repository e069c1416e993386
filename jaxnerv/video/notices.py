"""Notices about one source, each given once however often it is read."""

import logging


class Notices:
    """Logs warnings prefixed with the source's name, leaving out repeats."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._given: set[str] = set()

    def warn(self, message: str) -> None:
        if message not in self._given:
            self._given.add(message)
            logging.getLogger(__name__).warning("%s: %s", self.name, message)
