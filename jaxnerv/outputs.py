"""Outputs that are checked before the work starts and appear whole or not at all."""

import contextlib
import errno
import hashlib
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxnerv.errors import InputError

STANDARD_OUTPUT = "-"
_MERGING = "merging"
_FREE_SPACE = "Free some space or write to another disk."
_WRITE_ELSEWHERE = "Choose a folder that you can write to."
_CHECK_PATH = "Check the path."
# The failures that a user can put right. Any other OSError is a bug and keeps its traceback.
_REMEDIES = {
    errno.ENOSPC: _FREE_SPACE,
    errno.EDQUOT: _FREE_SPACE,
    errno.EFBIG: "Write to a disk that takes larger files.",
    errno.EIO: "Check the disk, or write to another.",
    errno.EACCES: _WRITE_ELSEWHERE,
    errno.EPERM: _WRITE_ELSEWHERE,
    errno.EROFS: _WRITE_ELSEWHERE,
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.EISDIR: "Choose a name that no folder has.",
    errno.ENOTDIR: _CHECK_PATH,
    errno.ENOENT: _CHECK_PATH,
    errno.ELOOP: _CHECK_PATH,
}


def check_output(
    path: str | os.PathLike[str],
    *,
    force: bool,
    inputs: Iterable[str | os.PathLike[str]] = (),
    needed_bytes: int = 0,
) -> None:
    """Raises InputError unless the file or folder `path` can be written without harm.

    Args:
        path: The output. Its parent folder must exist.
        force: Whether an existing output may be replaced. An empty folder needs no force.
        inputs: Paths that the output must neither be nor contain, whatever `force` says.
        needed_bytes: Free space that the output's disk must have.
    """
    if os.fspath(path) == STANDARD_OUTPUT:
        raise InputError("Only a video can go to standard output. Name a file in place of -.")
    refuse_url(path)
    with explained_failures(path):
        target = _follow_links(path)
        if not target.parent.is_dir():
            raise InputError(
                f"Cannot write {path}: there is no folder {target.parent}. Create it first."
            )
        if target.exists():
            _check_spares_inputs(path, inputs)
            _check_replaceable(path, force=force)
        # Permission bits miss read-only mounts and network rules, so try it. The name is fixed,
        # so that the next check removes a probe that a kill has left.
        probe = Path(f"{_staging_folder(target)}.probe")
        probe.touch()
        probe.unlink(missing_ok=True)
        free_bytes = shutil.disk_usage(target.parent).free
    if needed_bytes > free_bytes:
        raise InputError(
            f"Cannot write {path}: it needs {needed_bytes / 1e6:,.1f} MB and the disk has "
            f"{free_bytes / 1e6:,.1f} MB free. {_FREE_SPACE}"
        )


def refuse_url(
    path: str | os.PathLike[str],
    *,
    remedy: str = "Name a local path, and copy the result afterwards.",
) -> None:
    """A Path makes gs://bucket into gs:/bucket, which would be a local folder named gs:."""
    scheme = re.match(r"[a-z][a-z0-9+]+:(?=/)", os.fspath(path), re.IGNORECASE)
    if scheme and not Path(scheme[0]).is_dir():
        raise InputError(f"{scheme[0]}// begins a URL, which cannot be used here. {remedy}")


def hold(descriptor: int, path: str | os.PathLike[str]) -> bool:
    """Keeps other processes from the output at `path` until the descriptor is closed, if it can."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise _in_use(path) from error
    except OSError:  # some cluster file systems have no locks
        return False
    return True


@contextlib.contextmanager
def held_folder(folder: Path, path: str | os.PathLike[str]) -> Iterator[bool]:
    """Makes a working folder for `path`, yields what `hold` says, and removes it if it is empty."""
    folder.mkdir(exist_ok=True)
    with contextlib.ExitStack() as held:
        try:
            descriptor = os.open(folder, os.O_RDONLY)
            held.callback(os.close, descriptor)
            is_held = hold(descriptor, path)
            if not os.path.samestat(os.fstat(descriptor), folder.stat()):
                raise _in_use(path)
        except FileNotFoundError as error:  # its last holder has only just removed it
            raise _in_use(path) from error
        except PermissionError:  # Windows opens no folder
            is_held = False
        try:
            yield is_held
        finally:
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.contextmanager
def atomic_output(
    path: str | os.PathLike[str], *, supersedes: re.Pattern[str] | None = None
) -> Iterator[Path]:
    """Yields an unused path near `path`, at which to make a file or a folder.

    It becomes `path` if the block succeeds and is removed otherwise. A full disk, a lack of
    permission and the like are raised as InputError. What a killed writer left is removed.

    An existing folder is never deleted. The finished files are moved into it, over any of the
    same name; of its other files, only those whose whole name matches `supersedes` are removed.
    """
    target = _follow_links(path)
    staging = _staging_folder(target)
    # It keeps the suffix, as some writers go by that.
    temporary = staging / f".partial-{secrets.token_hex(6)}{target.suffix[:16]}"
    with explained_failures(path), held_folder(staging, path) as is_held:
        for abandoned in list(staging.glob(".partial-*")) if is_held else ():
            remove(abandoned)
        try:
            yield temporary
            if temporary.is_dir() and target.is_dir():
                (staging / _MERGING).touch()
                _merge_folder(temporary, target, supersedes)
            else:
                _flush_to_disk(temporary)
                temporary.replace(target)
            remove(staging / _MERGING)
        finally:
            remove(temporary)


def remove(path: Path) -> None:
    """Removes a file or a folder of ours, as far as it can."""
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


def _in_use(path: str | os.PathLike[str]) -> InputError:
    return InputError(f"Another process is using {path}. Wait for it, or choose another output.")


def _check_spares_inputs(
    path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]]
) -> None:
    for source in inputs:
        real = _follow_links(source)
        # Of the inputs that are no file, a pattern of frames has a folder, and a shipped start not.
        if not (real.exists() or (re.search("[%*]", real.name) and real.parent.exists())):
            continue
        if real.exists() and real.samefile(path):
            raise InputError(f"The output {path} is the input {source}. Choose another name.")
        if any(folder.samefile(path) for folder in real.parents):
            raise InputError(f"The output {path} holds the input {source}. Choose another folder.")


def _check_replaceable(path: str | os.PathLike[str], *, force: bool) -> None:
    target = Path(path)
    if not (target.is_file() or target.is_dir()):
        raise InputError(f"{path} is a device or a pipe. Name an ordinary file.")
    is_empty_folder = target.is_dir() and not any(target.iterdir())
    is_half_filled = (_staging_folder(_follow_links(path)) / _MERGING).exists()
    if not (force or is_empty_folder or is_half_filled):
        raise InputError(f"{path} already exists. Choose another name, or replace it with --force.")
    if not os.access(target, os.W_OK):
        raise InputError(f"{path} is write-protected. Choose another name.")


def _merge_folder(source: Path, target: Path, supersedes: re.Pattern[str] | None) -> None:
    names = {entry.name for entry in source.iterdir()}
    for name in names:
        (source / name).replace(target / name)
    if supersedes is None:
        return
    for entry in list(target.iterdir()):
        if entry.name not in names and supersedes.fullmatch(entry.name) and entry.is_file():
            entry.unlink()


def _flush_to_disk(path: Path) -> None:
    """Without this, a power cut after the rename could leave an empty file under the name."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _follow_links(path: str | os.PathLike[str]) -> Path:
    try:
        return Path(os.path.realpath(path))
    except ValueError as error:  # such as a null character
        raise InputError(f"No file can be named {os.fspath(path)!r}. {_CHECK_PATH}") from error


def _staging_folder(target: Path) -> Path:
    """The same for every writer of `target`, so that each finds what the last one left."""
    # Hidden, so that folder readers skip it.
    name = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]
    return target.parent / f".partial-{name}{target.suffix[:16]}"


@contextlib.contextmanager
def explained_failures(path: str | os.PathLike[str]) -> Iterator[None]:
    """Raises the failures to write `path` that a user can put right as InputError."""
    try:
        yield
    except OSError as error:
        if error.errno not in _REMEDIES:
            raise
        cause = os.strerror(error.errno).lower()
        raise InputError(f"Cannot write {path}: {cause}. {_REMEDIES[error.errno]}") from error
