"""Safetensors files that describe themselves: learned starts and trained models."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors
import safetensors.numpy
from flax import traverse_util

from jaxnerv.errors import InputError
from jaxnerv.outputs import atomic_output

Loaded = TypeVar("Loaded")
Tree = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class WeightFormat:
    """One kind of file."""

    name: str
    version: int
    file_name: str
    """In a run's folder."""
    shipped_in: Path
    command: str
    """That writes one."""

    def shipped(self) -> dict[str, Path]:
        """The files that come with the package, by name."""
        return {path.stem: path for path in sorted(self.shipped_in.glob("*.safetensors"))}

    def save(self, path: Path, description: Tree, weights: Tree) -> None:
        """Writes the file atomically."""
        metadata = json.dumps({"format": self.name, "version": self.version, **description})
        tensors = {name: np.asarray(x, order="C") for name, x in by_name(weights).items()}
        with atomic_output(path) as temporary:
            temporary.write_bytes(safetensors.numpy.save(tensors, {"jaxnerv": metadata}))

    def load(self, name: str | os.PathLike[str], parse: Callable[[Tree, Tree], Loaded]) -> Loaded:
        """`parse(description, weights)` of a shipped file by name, a file, or a run's folder."""
        shipped, path = self.shipped(), Path(name)
        if isinstance(name, str) and name in shipped:
            path = shipped[name]
        elif path.is_dir():
            path /= self.file_name
        if not path.is_file():
            raise InputError(
                f"There is no {self.name} at {path}. Give a file from {self.command}, or one of: "
                f"{', '.join(shipped)}."
            )
        try:
            return parse(*self._read(path))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is damaged, or is no jaxnerv {self.name}. "
                f"Give a file that {self.command} wrote."
            ) from error

    def find(
        self,
        checksum: str,
        given: str | os.PathLike[str] | None,
        parse: Callable[[Tree, Tree], Loaded],
        checksum_in: Callable[[Loaded], str],
    ) -> Loaded:
        """The file whose decoder has this checksum: the given one, or else a shipped one."""
        names: list[Any] = [*self.shipped()] if given is None else [given]
        for name in names:
            if checksum_in(loaded := self.load(name, parse)) == checksum:
                return loaded
        needs = f"it needs the shared decoder {checksum!r:.40}"
        if given is None:
            raise InputError(
                f"{needs}, which does not come with this jaxnerv. Use `jaxnerv decode --weights` "
                f"with the {self.name} that encoded it, or upgrade jaxnerv."
            )
        raise InputError(
            f"{needs}, but {given} holds {checksum_in(loaded)!r}. Give --weights the {self.name} "
            "that encoded it, or leave it out for a shipped one."
        )

    def _read(self, path: Path) -> tuple[Tree, Tree]:
        with safetensors.safe_open(path, "numpy") as file:
            description = json.loads(file.metadata()["jaxnerv"])
            if description["format"] != self.name:
                raise ValueError("another kind of file")
            if description["version"] > self.version:
                raise InputError(
                    f"its format version, {description['version']}, is newer than this jaxnerv's "
                    f"({self.version}). Upgrade jaxnerv."
                )
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        return description, traverse_util.unflatten_dict(tensors, sep="/")


def require_shapes(weights: Tree, expected: Tree) -> None:
    """Raises ValueError unless the weights are finite, and have those names, shapes and types."""
    found, wanted = (
        {name: (x.shape, x.dtype) for name, x in by_name(tree).items()}
        for tree in (weights, expected)
    )
    if found != wanted or not all(np.isfinite(x).all() for x in by_name(weights).values()):
        raise ValueError("the tensors are not those of the model")


def checksum_of(decoder: Tree) -> str:
    """How a .nerv names weights that it does not hold: see docs/file-format.md."""
    digest = hashlib.sha256()
    for name, tensor in sorted(by_name(decoder).items()):
        digest.update(name.encode() + np.asarray(tensor, "<f4").tobytes())
    return digest.hexdigest()[:16]


def by_name(tree: Tree) -> dict[str, Any]:
    return traverse_util.flatten_dict(tree, sep="/")
