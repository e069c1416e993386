"""The parsers that are fuzzed, by name."""

from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Literal, Protocol

from experiments.fuzzing.checkpoints import Checkpoints
from experiments.fuzzing.nerv_files import NervFiles
from experiments.fuzzing.raw_names import RawNames
from experiments.fuzzing.split_lists import SplitLists
from experiments.fuzzing.weight_files import WeightFiles

TargetName = Literal["names", "lists", "weights", "torch", "nerv"]


class Target(Protocol):
    def prepare(self, random: Random) -> Callable[[], object]:
        """Writes one input, and returns the call that gives it to the library."""


TARGETS: dict[TargetName, Callable[[Path], Target]] = {
    "names": RawNames,
    "lists": SplitLists,
    "weights": WeightFiles,
    "torch": Checkpoints,
    "nerv": NervFiles,
}


def random_for(seed: int, index: int) -> Random:
    """An input depends on no earlier one, so any can be made again from its number."""
    return Random(f"{seed}/{index}")
