"""The networks that all files share, as a safetensors file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxnerv.methods.predictive import cleanup, entropy_model
from jaxnerv.methods.predictive.entropy_model import EntropyModel
from jaxnerv.run.weight_files import Tree, WeightFormat, by_name, checksum_of

DEFAULT = "general"
# Files name these by checksum, so nothing may ever leave this folder or change in it.
FORMAT = WeightFormat(
    name="set of shared networks",
    version=1,
    file_name="predictive.safetensors",
    shipped_in=Path(__file__).parents[2] / "assets" / "predictive",
    command="experiments.assets.predictive",
)
_EXACT = 1 << 24  # float32 holds every integer below it


class Shared(NamedTuple):
    entropy: EntropyModel
    cleanup: Mapping[str, np.ndarray]
    checksum: str

    @classmethod
    def of(cls, tensors: Tree) -> "Shared":
        """Raises ValueError if some input could make a sum too large to be exact."""
        odds, cleaning = by_name(tensors["entropy"]), by_name(tensors["cleanup"])
        if any(x.dtype.kind != "i" for x in by_name(tensors).values()):
            raise ValueError("the tensors are not integers")
        if max(entropy_model.largest_sum(odds), cleanup.largest_sum(cleaning)) >= _EXACT:
            raise ValueError("the weights are too large")
        return cls(EntropyModel(odds), cleaning, checksum_of(tensors))


def load_shared(name_or_file: str | os.PathLike[str] = DEFAULT) -> Shared:
    return FORMAT.load(name_or_file, _parse)


def find_shared(checksum: str, given: str | os.PathLike[str] | None) -> Shared:
    """The networks with this checksum: the given ones, or else shipped ones."""
    return FORMAT.find(checksum, given, _parse, lambda shared: shared.checksum)


def _parse(_: Tree, tensors: Tree) -> Shared:
    return Shared.of(tensors)
