"""A local copy of a run's folder in a bucket, which the run works in and sends at each checkpoint.

So Orbax and the logs meet only an ordinary disk, and the bucket only whole files.
"""

import secrets
from pathlib import Path

from jaxnerv.errors import InputError
from jaxnerv.run.buckets import RemoteFolder
from jaxnerv.run.checkpoints import CHECKPOINTS, COMMIT_FILE, KEPT
from jaxnerv.run.logs import LOG_FILE

_OWNER_FILE = ".owner"


class Mirror:
    """A bucket has no lock that ends with its process, so the run is the newest process's."""

    def __init__(self, remote: RemoteFolder, local: Path) -> None:
        """Takes the run over, and fetches what resuming it needs into the empty `local`."""
        self.remote, self.local = remote, local
        self._owner = secrets.token_hex(8).encode()
        remote.write(_OWNER_FILE, self._owner)
        for checkpoint in self._committed()[-1:]:
            remote.fetch(checkpoint, local)
            remote.fetch(LOG_FILE, local)
        self._sent = self._stamps()

    def send(self) -> None:
        """Sends what has changed. A checkpoint counts once its commit file, the last, is in."""
        if self.remote.read(_OWNER_FILE) != self._owner:
            raise InputError(
                f"Another process is using {self.remote.url}, and goes on with this run. "
                "This one has stopped."
            )
        self._prune()  # or the files of a broken attempt would mix with those of this one
        stamps = self._stamps()
        changed = [name for name, stamp in stamps.items() if self._sent.get(name) != stamp]
        # Otherwise in the order of writing, so that results never come before their weights.
        for name in sorted(changed, key=lambda x: (_commits(x), stamps[x])):
            self.remote.write(name, (self.local / name).read_bytes())
        self._sent = stamps
        self._prune()

    def _checkpoints(self) -> list[str]:
        steps = sorted(filter(str.isdecimal, self.remote.names(CHECKPOINTS)), key=int)
        return [f"{CHECKPOINTS}/{step}" for step in steps]

    def _committed(self) -> list[str]:
        return [x for x in self._checkpoints() if self.remote.is_file(f"{x}/{COMMIT_FILE}")]

    def _prune(self) -> None:
        for checkpoint in set(self._checkpoints()).difference(self._committed()[-KEPT:]):
            self.remote.remove(f"{checkpoint}/{COMMIT_FILE}")
            self.remote.remove(checkpoint)

    def _stamps(self) -> dict[str, tuple[int, int]]:
        files = filter(Path.is_file, self.local.rglob("*"))
        return {
            x.relative_to(self.local).as_posix(): (x.stat().st_mtime_ns, x.stat().st_size)
            for x in files
        }


def _commits(name: str) -> bool:
    return name.split("/")[::2] == [CHECKPOINTS, COMMIT_FILE]
