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
    """Loads a network that a benchmark kept, as it was before compression and with its encoder.

    Args:
        path: A row's `weights`, inside the benchmark's folder.

    Examples:
        >>> brief = benchmark.Protocol(resize=32, params=(2_000,), epochs=1)
        >>> videos, options = [jaxnerv.sample_clip()], {"frames": slice(4), "anchors": []}
        >>> (row,) = benchmark.run(videos, ["siren"], "tables", protocol=brief, **options)["rows"]
        >>> params = benchmark.load_weights(f"tables/{row['weights']}")
        >>> sum(x.size for x in jax.tree.leaves(params)) == row["values"]
        True
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. A row's `weights` lie in the run's --out.")
    return FORMAT.load(Path(path), lambda _, weights: weights)
