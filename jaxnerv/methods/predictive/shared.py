"""The networks that all files share, as a safetensors file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxnerv.format import rans
from jaxnerv.format.checked_weights import CheckedFormat
from jaxnerv.methods.predictive import cleanup, entropy_model
from jaxnerv.methods.predictive.contexts import MARGIN, TILE_MARGIN
from jaxnerv.methods.predictive.entropy_model import EntropyModel
from jaxnerv.run.weight_files import Tree, by_name, checksum_of

DEFAULT = "general"
# Files name these by checksum, so nothing may ever leave this folder or change in it.
FORMAT = CheckedFormat(
    name="set of shared networks",
    version=1,
    file_name="predictive.safetensors",
    shipped_in=Path(__file__).parents[2] / "assets" / "predictive",
    command="experiments.assets.predictive",
    pinned={"general": 0x2D12DBE8},
)
_EXACT = 1 << 24  # float32 holds every integer below it
_CHANNELS = {
    "stem": (32, 32),
    "down": (128, 48),
    "wide_0": (48, 48),
    "wide_1": (48, 48),
    "up": (48, 128),
    "fine": (32, 32),
    "head": (32, 12),
}
_LATER = {"second": (3, 32, 32), "second_bias": (3, 32), "last": (3, 32, 3), "last_bias": (3, 3)}
_SHAPES = {
    **{f"cleanup/{name}/bias": shape[-1:] for name, shape in _CHANNELS.items()},
    **{f"entropy/{x}/{name}": _LATER[name] for x in ("flag", "coefficient") for name in _LATER},
    "entropy/flag/first": (3, 4, 60, 32),
    "entropy/flag/first_bias": (3, 4, 32),
    "entropy/coefficient/first_bias": (3, 4, 3, 1, 32),
    "entropy/signed": (3, 4, 3, 56, 32),
    "entropy/unsigned": (3, 4, 3, 56, 32),
    "entropy/tile": (3, 60, 32),
    "entropy/offsets": (3, 4, 3, 56, 3),
    "entropy/tile_offsets": (3, 5, 49, 3),
    "entropy/frequencies": (96, 31),
}


class Shared(NamedTuple):
    entropy: EntropyModel
    cleanup: Mapping[str, np.ndarray]
    checksum: str

    @classmethod
    def of(cls, tensors: Tree) -> "Shared":
        """Raises ValueError if they break the format's rules, which keep every sum exact."""
        _check_shapes({name: x.shape for name, x in by_name(tensors).items()})
        odds, cleaning = by_name(tensors["entropy"]), by_name(tensors["cleanup"])
        if any(x.dtype.kind != "i" or x.itemsize > 4 for x in by_name(tensors).values()):
            raise ValueError("the tensors are not integers of at most 32 bits")
        _check_offsets(odds["offsets"], channels=7, reach=MARGIN)
        _check_offsets(odds["tile_offsets"], channels=18, reach=TILE_MARGIN)
        _check_frequencies(odds["frequencies"])
        if max(entropy_model.largest_sum(odds), cleanup.largest_sum(cleaning)) >= _EXACT:
            raise ValueError("the weights are too large")
        return cls(EntropyModel(odds), cleaning, checksum_of(tensors))


def _check_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    kernels = {name: shapes.pop(f"cleanup/{name}/kernel", ()) for name in _CHANNELS}
    if shapes != _SHAPES or any(
        kernels[name] not in ((1, 1, *x), (3, 3, *x)) for name, x in _CHANNELS.items()
    ):
        raise ValueError("the tensors are not those of the networks")


def _check_offsets(offsets: np.ndarray, *, channels: int, reach: int) -> None:
    if (offsets < (0, -reach, -reach)).any() or (offsets > (channels - 1, reach, reach)).any():
        raise ValueError("an offset is out of range")


def _check_frequencies(tables: np.ndarray) -> None:
    decisions = tables[: len(entropy_model.LOGITS)]
    if tables.min() < 0 or (tables.sum(1, np.int64) != rans.TOTAL).any() or decisions[:, 2:].any():
        raise ValueError("a table of frequencies is not valid")


def load_shared(name_or_file: str | os.PathLike[str] = DEFAULT) -> Shared:
    return FORMAT.load(name_or_file, _parse)


def find_shared(checksum: str, given: str | os.PathLike[str] | None) -> Shared:
    """The networks with this checksum: the given ones, or else shipped ones."""
    return FORMAT.find(checksum, given, _parse, lambda shared: shared.checksum)


def _parse(_: Tree, tensors: Tree) -> Shared:
    return Shared.of(tensors)
