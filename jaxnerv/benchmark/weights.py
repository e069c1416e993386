"""The trained networks that a benchmark keeps, for whatever a table does not measure."""

import os
from pathlib import Path

from jaxnerv.errors import InputError
from jaxnerv.format.checked_weights import CheckedFormat
from jaxnerv.models.contract import PyTree

FORMAT = CheckedFormat(
    name="network",
    version=1,
    file_name="network.safetensors",
    shipped_in=Path(__file__).parent,
    command="benchmark",
)


def load_weights(path: str | os.PathLike[str]) -> PyTree:
    """The weights that a row names as its `weights`: before compression, and with the encoder's."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. A row's `weights` lie in the run's --out.")
    return FORMAT.load(Path(path), lambda _, weights: weights)
