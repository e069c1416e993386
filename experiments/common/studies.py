"""What the experiments' --study flags share."""

import dataclasses
from collections.abc import Mapping, Set
from typing import Any

from jaxnerv.errors import InputError
from jaxnerv.outputs import refuse_url
from jaxnerv.run.folders import saved_config

_ALWAYS_READ = {"study", "out", "json", "coordinator", "processes", "process_id"}


def flag_names(flags: Any) -> set[str]:
    return {x.name for x in dataclasses.fields(flags)}


def check_study(flags: Any, reads: Mapping[str | None, Set[str]]) -> None:
    """Refuses a study that cannot run, or a flag that it would ignore.

    `reads` gives the flags that each study reads, and under None those of a plain run.
    """
    for field in dataclasses.fields(flags):
        name = field.name
        if getattr(flags, name) != field.default and name not in reads[flags.study] | _ALWAYS_READ:
            readers = [f"--study {x}" if x else "a plain run" for x in reads if name in reads[x]]
            raise InputError(
                f"Only {' or '.join(readers)} reads {'DATA' if name == 'data' else _flag(name)}. "
                "Leave it out."
            )
    if flags.study is None:
        return
    if flags.cluster.initialize_options():
        raise InputError("A study runs in one process. Start just one, with --processes 1.")
    refuse_url(flags.out, remedy="A study needs a local --out.")
    if saved_config(flags.out) is not None:
        raise InputError(f"{flags.out} holds a training run. Give the study its own --out.")


def as_lines(rows: Mapping[str, Mapping[str, float]]) -> str:
    """A line for each named row of numbers."""
    cells = (", ".join(f"{key} {x:.5g}" for key, x in row.items()) for row in rows.values())
    return "\n".join(f"  {name}: {x}" for name, x in zip(rows, cells, strict=True))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
