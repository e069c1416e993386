"""A folder in a bucket, through etils.epath. Files are read and written whole, never renamed."""

import contextlib
import dataclasses
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from etils import epath

from jaxnerv.errors import InputError
from jaxnerv.outputs import explained_failures, refuse_url

_CLIENTS = {"gs": "gcsfs", "s3": "s3fs"}


@dataclasses.dataclass(frozen=True)
class RemoteFolder:
    """The names that its methods take are relative to it, with slashes between their parts."""

    url: str

    def names(self, inside: str = "") -> list[str]:
        """Of what a folder holds. A bucket has no empty folders, so a missing one holds nothing."""
        with self._at(inside, "read") as folder:
            entries = folder.iterdir() if folder.is_dir() else ()
            return sorted(x.name for x in entries if x != folder)  # some list their placeholder

    def is_file(self, name: str = "") -> bool:
        with self._at(name, "read") as path:
            return path.exists() and not path.is_dir()

    def read(self, name: str) -> bytes | None:
        with self._at(name, "read") as path:
            return path.read_bytes() if self.is_file(name) else None

    def write(self, name: str, data: bytes) -> None:
        with self._at(name, "write") as path:
            path.write_bytes(data)

    def remove(self, name: str) -> None:
        """A file, or a folder with all that it holds, if it is there."""
        with self._at(name, "write") as path:
            if path.is_dir():
                path.rmtree(missing_ok=True)
            elif path.exists():
                path.unlink()

    def fetch(self, name: str, local: Path) -> None:
        """Copies a file or a folder to the same name under `local`, if it is there."""
        if (data := self.read(name)) is None:
            for inner in self.names(name):
                self.fetch(f"{name}/{inner}", local)
            return
        with explained_failures(local / name):
            (local / name).parent.mkdir(parents=True, exist_ok=True)
            (local / name).write_bytes(data)

    @contextlib.contextmanager
    def _at(self, name: str, verb: str) -> Iterator[epath.Path]:
        try:
            yield epath.Path(self.url) / name
        except InputError:
            raise
        except ImportError as error:
            client = _CLIENTS[self.url.partition(":")[0]]
            raise InputError(f"{self.url} needs a package: pip install {client}") from error
        except Exception as error:  # each client has error types of its own
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise InputError(
                f"Cannot {verb} {self.url}: {cause}.\n"
                "Check the bucket and your access to it. The same command then goes on."
            ) from error


def remote_at(folder: Path) -> RemoteFolder | None:
    """None for a local folder. A flag that is a Path has made gs://bucket into gs:/bucket."""
    scheme, colon, rest = folder.as_posix().partition(":")
    if not (colon and scheme in _CLIENTS and re.match("/|$", rest)):
        refuse_url(folder, remedy="Name a local folder, or one in gs:// or s3://.")
        return None
    if not rest:
        raise InputError(f"{scheme}:// names no bucket. Write {scheme}://BUCKET/FOLDER.")
    return RemoteFolder(f"{scheme}:/{rest}")


def name_of(folder: Path) -> str:
    """As the user wrote it."""
    remote = remote_at(folder)
    return remote.url if remote else str(folder)


def read_file(folder: Path, name: str) -> bytes | None:
    """A file of `folder`, wherever that is, or None if there is no such file."""
    if remote := remote_at(folder):
        return remote.read(name)
    return (folder / name).read_bytes() if (folder / name).is_file() else None


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[Path]:
    """Yields a local folder whose new files end up in `folder`, wherever that is."""
    if not (remote := remote_at(folder)):
        with explained_failures(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="jaxnerv-") as local:
        yield Path(local)
        for path in sorted(Path(local).iterdir()):
            remote.write(path.name, path.read_bytes())
