"""Describes a command's flags in groups, for `--help` and for the manual's reference."""

import ast
import dataclasses
import inspect
import itertools
import textwrap
import types
import typing
from typing import Annotated, Any, Literal, NamedTuple

import tyro

COMMON = "Common flags"
_MARGIN = 26


class Flag(NamedTuple):
    spelling: str
    """Such as `-o, --output PATH`, or `INPUT` for one that goes by its position."""
    meaning: str
    """With its default, if that is a value."""
    is_positional: bool
    is_required: bool


def groups_of(flags: Any) -> dict[str, list[Flag]]:
    """By title. Those that no class's `GROUPS` names are the common ones, and come first."""
    hints, meanings = typing.get_type_hints(flags, include_extras=True), _meanings(flags)
    left = {
        x.name: _describe(x, hints[x.name], meanings.get(x.name, ""))
        for x in dataclasses.fields(flags)
        if tyro.conf.Suppress not in _marks(hints[x.name])
    }
    groups: dict[str, list[Flag]] = {COMMON: []}
    for base in flags.__mro__:
        for title, names in vars(base).get("GROUPS", {}).items():
            groups.setdefault(title, []).extend(left.pop(x) for x in names.split() if x in left)
    common = [*groups[COMMON], *left.values()]
    groups[COMMON] = sorted(common, key=lambda x: (not x.is_positional, not x.is_required))
    return {title: listed for title, listed in groups.items() if listed}


def usage(flags: Any, prog: str) -> str:
    """The shortest form of the command."""
    words = [prog]
    for flag in itertools.chain(*groups_of(flags).values()):
        if flag.is_required:
            words.append(flag.spelling.rpartition(", ")[2])
        elif flag.is_positional:
            words.append(f"[{flag.spelling}]")
    return " ".join([*words, "[FLAGS]"])


def help_text(flags: Any, prog: str, *, width: int) -> str:
    width, indent = max(width, 2 * _MARGIN), " " * _MARGIN
    paragraphs = (inspect.getdoc(flags) or "").split("\n\n")
    parts = [f"usage: {usage(flags, prog)}", *(textwrap.fill(x, width) for x in paragraphs)]
    for title, listed in groups_of(flags).items():
        lines = [f"{title}:"]
        for spelling, meaning, *_ in listed:
            head = f"  {spelling}  ".ljust(_MARGIN)
            if len(head) > _MARGIN:
                lines, head = [*lines, head.rstrip()], indent
            lines += textwrap.wrap(
                meaning,
                width,
                initial_indent=head,
                subsequent_indent=indent,
                break_on_hyphens=False,
            )
        parts.append("\n".join(lines))
    return "\n\n".join(parts) + f"\n{'  -h, --help':<{_MARGIN}}Show these flags."


def _describe(field: dataclasses.Field, hint: Any, meaning: str) -> Flag:
    marks, default = _marks(hint), field.default
    own = next((x.metavar for x in marks if getattr(x, "metavar", None)), None)
    is_positional = tyro.conf.Positional in marks
    if is_positional:
        spelling = own or field.name.upper()
    else:
        aliases = [alias for x in marks for alias in getattr(x, "aliases", None) or ()]
        names = ", ".join([*aliases, f"--{field.name.replace('_', '-')}"])
        spelling = f"{names} {own or _placeholder(hint, field.name)}".strip()
    if default not in (None, (), dataclasses.MISSING) and default is not False:
        shown = " ".join(map(str, default)) if isinstance(default, tuple) else default
        meaning = f"{meaning} Default: {shown}.".strip()
    return Flag(spelling, meaning, is_positional, default is dataclasses.MISSING)


def _marks(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint)[1:] if typing.get_origin(hint) is Annotated else ()


def _placeholder(hint: Any, name: str) -> str:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (Annotated, typing.Union, types.UnionType):
        return _placeholder(parts[0], name)
    if origin is Literal:
        return "|".join(map(str, parts))
    if origin is tuple:
        each = [_placeholder(x, name) for x in parts if x is not ...]
        return " ".join(each) + "..." * (... in parts)
    return {bool: "", int: "N", float: "NUMBER"}.get(hint, name.rpartition("_")[2].upper())


def _meanings(flags: Any) -> dict[str, str]:
    """The strings that follow the fields, which Python itself does not keep."""
    found = {}
    for base in reversed(flags.__mro__[:-1]):
        definition: Any = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0]
        for pair in itertools.pairwise(definition.body):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found[name] = " ".join(text.split())
    return found
