"""The grid model's learned starts as safetensors files."""

import os
from pathlib import Path

import jax
import numpy as np

from jaxnerv.format.checked_weights import CheckedFormat
from jaxnerv.methods.grid.schedule import GridStart
from jaxnerv.methods.grid.tables import channels_of
from jaxnerv.models.grid import GridConfig
from jaxnerv.run.weight_files import Tree, checksum_of, require_shapes

DEFAULT_START = "general"
# Files name their decoder by checksum, so nothing may ever leave this folder or change in it.
FORMAT = CheckedFormat(
    name="grid start",
    version=1,
    file_name="grid_start.safetensors",
    shipped_in=Path(__file__).parents[2] / "assets" / "grid_starts",
    command="experiments.train_grid_start",
    pinned={"general": 0xD059A9FD},
)


def save_grid_start(path: Path, start: GridStart) -> None:
    FORMAT.save(path, {}, start._asdict())


def load_grid_start(name_or_file: str | os.PathLike[str] = DEFAULT_START) -> GridStart:
    """A shipped start by name, or a start's file."""
    return FORMAT.load(name_or_file, _parse)


def find_grid_start(checksum: str, given: str | os.PathLike[str] | None) -> GridStart:
    """The start whose decoder has this checksum: the given one, or else a shipped one."""
    return FORMAT.find(checksum, given, _parse, lambda start: checksum_of(start.decoder))


def _parse(_: Tree, weights: Tree) -> GridStart:
    config = GridConfig(size=(1, 1), frames=1)
    shapes = config.stored_shapes()[0]
    channels = jax.ShapeDtypeStruct(channels_of(config).cell.shape, np.float32)
    decoder = {name: shapes[name] for name in config.layer_shapes()}
    require_shapes(weights, GridStart(decoder, channels)._asdict())
    return GridStart(**weights)
