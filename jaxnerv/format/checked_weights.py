"""Weight files, taken on no more trust than a .nerv is, whether a user's or the package's own."""

import dataclasses
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path

from jaxnerv.errors import InputError, InstallationError
from jaxnerv.format import limits
from jaxnerv.run.weight_files import Loaded, Tree, WeightFormat


@dataclasses.dataclass(frozen=True, kw_only=True)
class CheckedFormat(WeightFormat):
    """A kind of file whose every failure to load is an InputError."""

    pinned: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """The CRC-32 of each shipped file on which .nerv files depend. With one bit of it changed,
    `encode` would write files that no other installation can decode."""

    def shipped(self) -> dict[str, Path]:
        return {x: self.shipped_in / f"{x}.safetensors" for x in self.pinned} | super().shipped()

    def load(self, name: str | os.PathLike[str], parse: Callable[[Tree, Tree], Loaded]) -> Loaded:
        if isinstance(name, str) and name in self.pinned:
            self._require_intact(name)

        def parse_within_limits(description: Tree, weights: Tree) -> Loaded:
            limits.require_settings(description.get("model", {}))
            return parse(description, weights)

        try:
            return super().load(name, parse_within_limits)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error}. Check the path.") from error
        except Exception as error:  # safetensors, Flax and JAX fail in ways that they do not list
            raise InputError(
                f"{name} is damaged, or is no jaxnerv {self.name}. "
                f"Give a file that {self.command} wrote."
            ) from error

    def _require_intact(self, name: str) -> None:
        path = self.shipped()[name]
        if not path.is_file() or zlib.crc32(path.read_bytes()) != self.pinned[name]:
            raise InstallationError(
                f"{path}, which comes with jaxnerv, is damaged or missing. Install jaxnerv again."
            )
