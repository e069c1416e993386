"""What `--models` names: our models and presets, or a user's own."""

import ast
import contextlib
import dataclasses
import functools
import importlib
import inspect
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxnerv.errors import InputError
from jaxnerv.models.contract import ModelConfig, Size
from jaxnerv.models.hnerv import HybridConfig
from jaxnerv.models.table import MODELS, PRESETS

Model = str | ModelConfig | type[ModelConfig]
CODECS = ("predictive", "grid", "cavinr")
"""They make files in ways of their own, so no protocol's training applies."""


@dataclasses.dataclass(frozen=True)
class Entrant:
    label: str
    model: ModelConfig | type[ModelConfig]
    """A config has its size, and a class is solved for each."""
    settings: tuple[tuple[str, Any], ...] = ()

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.model, ModelConfig)

    @property
    def curve(self) -> str:
        """Presets of one model are points on one curve."""
        return (
            f"{self.model.name} presets" if self.label in PRESETS and self.is_fixed else self.label
        )


def entrants_of(models: Sequence[Model] | Mapping[str, Model]) -> tuple[list[Entrant], list[str]]:
    """The networks, under any labels that they were given, and the names of the `CODECS`."""
    if isinstance(models, Mapping):
        if renamed := [x for label, x in models.items() if x in CODECS and x != label]:
            raise InputError(f"{renamed[0]} takes no other label. Use its name.")
        entrants = [
            dataclasses.replace(entrant_of(x), label=label)
            for label, x in models.items()
            if x not in CODECS
        ]
        models = list(models.values())
    else:
        models = list(dict.fromkeys([models] if isinstance(models, str) else models))
        entrants = [entrant_of(x) for x in models if x not in CODECS]
    if not models or len({x.label for x in entrants}) < len(entrants):
        raise InputError("Give one or more --models, each with a name of its own.")
    return entrants, [str(x) for x in models if x in CODECS]


def entrant_of(model: Model) -> Entrant:
    """Text is NAME or MODULE:NAME, and may end in settings, such as dnerv(fusion='sum')."""
    if not isinstance(model, str):
        return Entrant(_checked(model, repr(model)).name, model)
    match = re.fullmatch(r"([^()]+?)\s*(\(.*\))?", model.strip(), re.DOTALL)
    if not match:
        raise InputError(
            f"{model!r:.60} is no model. Write it like nerv or \"dnerv(fusion='sum')\"."
        )
    name, settings = match[1], _settings(match[2] or "()", model)
    if ":" in name:
        found = _checked(_imported(*name.rsplit(":", 1)), name)
    elif name in CODECS:
        raise InputError(f"{name} takes no settings here. Leave out the brackets.")
    elif not (found := MODELS.get(name) or PRESETS.get(name)):
        names = ", ".join(dict.fromkeys([*MODELS, *CODECS]))
        raise InputError(
            f"There is no model {name!r:.40}. Choose from {names}, a preset such as hnerv-3m, or "
            "your own as MODULE:CONFIG."
        )
    fields = [x.name for x in dataclasses.fields(found) if x.name != "size"]
    if unknown := settings.keys() - fields:
        raise InputError(f"{name} has no setting {min(unknown)!r}. It has {', '.join(fields)}.")
    if isinstance(found, ModelConfig):
        return Entrant(model.strip(), dataclasses.replace(found, **settings))
    return Entrant(model.strip(), found, tuple(settings.items()))


@functools.lru_cache(maxsize=256)
def solved(
    entrant: Entrant, size: Size, *, frames: int, params: int, encoder_width: int | None
) -> ModelConfig:
    kind: Any = entrant.model
    own = (
        {"encoder_width": encoder_width} if encoder_width and issubclass(kind, HybridConfig) else {}
    )
    return kind.solve(size=size, params=params, frames=frames, **own | dict(entrant.settings))


@contextlib.contextmanager
def registered(entrants: Sequence[Entrant]) -> Iterator[None]:
    """Lets the files of users' models be decoded meanwhile."""
    added = []
    try:
        for entrant in entrants:
            kind: Any = type(entrant.model) if entrant.is_fixed else entrant.model
            added += [kind.name] * (kind.name not in MODELS)
            if MODELS.setdefault(kind.name, kind) is not kind or kind.name in CODECS:
                raise InputError(
                    f"{entrant.label} has the name {kind.name!r}, which is taken. A file names its "
                    "model, so give the config a `name` of its own."
                )
        yield
    finally:
        for name in added:
            del MODELS[name]


def _settings(brackets: str, model: str) -> dict[str, Any]:
    try:
        call: Any = ast.parse(f"f{brackets}", mode="eval").body
        found = {x.arg: ast.literal_eval(x.value) for x in call.keywords}
        if isinstance(call.func, ast.Name) and not call.args and None not in found:
            found = {name: tuple(x) if isinstance(x, list) else x for name, x in found.items()}
            hash(tuple(found.values()))
            return found
    except (SyntaxError, ValueError, AttributeError, TypeError):
        pass
    raise InputError(
        f"The settings in {model!r:.60} cannot be read. Write them as in Python, such as "
        "\"dnerv(fusion='sum', strides=(5, 2, 2))\"."
    )


def _imported(module: str, name: str) -> Any:
    """A module is also sought in the current folder. A path that ends in .py names its file."""
    folder, is_file = Path(), module.endswith(".py")
    if is_file:
        folder, module = Path(module).parent, Path(module).stem
    if not all(x.isidentifier() for x in module.split(".")):
        raise InputError(
            f"{module!r} is no name of a module. Write MODULE:CONFIG or FILE.py:CONFIG."
        )
    sys.path.insert(0, place := str(folder.resolve()))
    importlib.invalidate_caches()
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot import {module}: {error}. Check the name and the folder."
        ) from error
    finally:
        sys.path.remove(place)
    if is_file and Path(found.__file__ or "").resolve() != Path(place, f"{module}.py").resolve():
        raise InputError(
            f"{module} is the name of another module. Check the path, or rename the file."
        )
    if not hasattr(found, name):
        raise InputError(f"The module {module} has nothing named {name!r}.")
    return getattr(found, name)


def _checked(found: Any, name: str) -> Any:
    kind = found if isinstance(found, type) else type(found)
    if not issubclass(kind, ModelConfig):
        raise InputError(f"{name:.60} is no jaxnerv.models.ModelConfig, nor a subclass of it.")
    if inspect.isabstract(kind) or not hasattr(kind, "name"):
        raise InputError(f"{name:.60} needs a `name`, and the methods `build` and `solve`.")
    return found
