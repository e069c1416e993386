"""What every command and experiment does around its work: flags, notices, errors and output."""

import dataclasses
import itertools
import json
import logging
import os
import shutil
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import tyro
from tqdm import tqdm

from jaxnerv.cli.manual import help_text
from jaxnerv.errors import InputError
from jaxnerv.outputs import STANDARD_OUTPUT, refuse_url
from jaxnerv.run.allocator import keep_freed_memory
from jaxnerv.run.compile_cache import cache_compiled_programs

Result = dict[str, Any]
Groups = dict[str, str]
FLAG_STYLE = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommonFlags:
    """Flags of every command."""

    MAY_BE_URLS: ClassVar[tuple[str, ...]] = ()
    GROUPS: ClassVar[Groups] = {"Printing": "json"}
    """The fields' names under each title of --help. A subclass adds its own, which come sooner."""

    json: bool = False
    """Print the result as one JSON object."""


Flags = TypeVar("Flags", bound=CommonFlags)


class _Notices(logging.Handler):
    """Writes to standard error without breaking a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "notice: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + printable(record.getMessage()), file=sys.stderr)


def printable(text: str) -> str:
    """Spells out control characters, so that a file's name can't drive the terminal."""
    return "".join(x if x.isprintable() or x == "\n" else ascii(x)[1:-1] for x in text)


def _refuse_urls(flags: CommonFlags) -> None:
    remedy = "Name a local path. Only a trainer's --out may be in a bucket."
    for name, given in vars(flags).items():
        for value in given if isinstance(given, tuple | list) else [given]:
            if isinstance(value, str | os.PathLike) and name not in flags.MAY_BE_URLS:
                refuse_url(value, remedy=remedy)


def execute(
    flags_type: type[Flags],
    run: Callable[[Flags], Result],
    summary: Callable[[Result], str],
    arguments: Sequence[str] | None = None,
    *,
    prog: str,
) -> int:
    """Parses the arguments, runs the job, prints its result and returns the exit status."""
    logger, notices = logging.getLogger("jaxnerv"), _Notices()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(notices)
    logger.setLevel(logging.INFO)
    logger.propagate = False  # Orbax gives the root logger a handler, which would repeat them
    keep_freed_memory()
    if arguments is None:  # the process is this command's, and no caller's settings are at stake
        cache_compiled_programs()
    try:
        words = sys.argv[1:] if arguments is None else arguments
        if {"-h", "--help"} & {*itertools.takewhile("--".__ne__, words)}:
            width = min(shutil.get_terminal_size().columns, 100)
            print(help_text(flags_type, prog, width=width), flush=True)
            raise SystemExit(0)
        flags = tyro.cli(flags_type, args=arguments, prog=prog, config=FLAG_STYLE)
        _refuse_urls(flags)
        result = run(flags)
        outputs = (str(getattr(flags, name, "")) for name in ("output", "save"))
        stream = sys.stderr if STANDARD_OUTPUT in outputs else sys.stdout
        text = json.dumps(result) if flags.json else printable(summary(result))
        print(text, file=stream, flush=True)
        return 0
    except BrokenPipeError:  # the reader has what it wanted, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print(printable(str(stop)) or "Interrupted.", file=sys.stderr)
        return 128 + getattr(stop, "signal_number", signal.SIGINT)
    finally:
        logger.removeHandler(notices)
        logger.setLevel(level)
        logger.propagate = propagate
