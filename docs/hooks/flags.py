"""Writes every command's flags into the page that asks for them, from the commands themselves."""

import importlib
import inspect
import re
from typing import Any

from jaxnerv.cli import COMMANDS
from jaxnerv.cli.manual import groups_of, usage

_PLACE = "<!-- The site lists each command's flags here. -->"


def on_page_markdown(markdown: str, **_: Any) -> str:
    if _PLACE not in markdown:
        return markdown
    return markdown.replace(_PLACE, "\n\n".join(map(_section, COMMANDS)))


def _section(command: str) -> str:
    flags = importlib.import_module(f"jaxnerv.cli.{command.replace('-', '_')}").Flags
    parts = [f"## {command}", f"```sh\n{usage(flags, f'jaxnerv {command}')}\n```"]
    parts.append(_as_markdown(inspect.getdoc(flags) or ""))
    for title, listed in groups_of(flags).items():
        rows = (f"- `{x.spelling}`: {_as_markdown(x.meaning)}" for x in listed)
        parts += [f"**{title}**", "\n".join(rows)]
    return "\n\n".join(parts)


def _as_markdown(text: str) -> str:
    return re.sub(r"--[a-z][\w-]*", r"`\g<0>`", re.sub(r"[*_\[]", r"\\\g<0>", text))
