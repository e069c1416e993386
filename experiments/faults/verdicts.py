"""What is wrong, if anything, with the files and the messages that a command has left."""

import hashlib
import re
import signal
from pathlib import Path

from experiments.faults.processes import Ending

Files = dict[str, str]
_WORK = re.compile(r"\.partial-|\.resume")
_IN_PROGRESS = re.compile(r"checkpoints|log\.jsonl")


def files_in(desk: Path) -> Files:
    """A digest of what each path holds, less all that differs between two unbroken runs."""
    paths = {x.relative_to(desk).as_posix(): x for x in desk.rglob("*")}
    varies = re.compile(r"tensorboard/|checkpoints/.*/default/")
    return {name: _content(x) for name, x in paths.items() if not varies.search(name)}


def after_a_fault(files: Files, endings: list[Ending], *, first: Files, last: Files) -> list[str]:
    """A finished file is as it was at `first`, or as an unbroken run leaves it at `last`."""
    found = [
        f"damaged {name}"
        for name, x in files.items()
        if not (_WORK.search(name) or _IN_PROGRESS.search(name))
        and x not in (first.get(name), last.get(name))
    ]
    found += [f"lost {name}" for name in first.keys() - files.keys()]
    for status, said in endings:
        if status == -signal.SIGALRM:
            found.append("a hang")
        elif status == 1 and not re.search("^error: ", said, re.MULTILINE):
            found.append("a failure with no message")
    return found + _noise(endings)


def at_the_end(files: Files, endings: list[Ending], *, last: Files) -> list[str]:
    """The command has succeeded, and left what an unbroken run does and nothing else."""
    different = differences(files, last)
    if had_finished(endings):  # a refusal removes nothing, and the trial goes on with --force
        return [f"a different {x}" for x in different if not _WORK.search(x)] + _noise(endings)
    found = [f"{'litter' if _WORK.search(x) else 'a different'} {x}" for x in different]
    found += [f"the same command ended with {x.status}" for x in endings if x.status != 0]
    return found + _noise(endings)


def differences(one: Files, other: Files) -> list[str]:
    return sorted(x for x in one | other if one.get(x) != other.get(x))


def had_finished(endings: list[Ending]) -> bool:
    """The fault came between the output and the exit, so that it takes --force to go again."""
    return "already exists" in endings[0].said


def _noise(endings: list[Ending]) -> list[str]:
    signs = {"Traceback": "a traceback", "is damaged": "damaged work", "Warning: ": "a warning"}
    return [x for sign, x in signs.items() if any(sign in said for _, said in endings)]


def _content(path: Path) -> str:
    if path.is_dir():
        return "a folder"
    data = path.read_bytes()
    if path.name in ("results.json", "log.jsonl"):
        data = re.sub(rb'"(\w*seconds\w*|devices)": [^,}]+', b"", data)
    return hashlib.sha256(data).hexdigest()
