"""Trained hypernetworks as safetensors files."""

import dataclasses
import os
from pathlib import Path

from jaxnerv.format.checked_weights import CheckedFormat
from jaxnerv.models.contract import PyTree
from jaxnerv.models.hypernetwork import HypernetworkConfig
from jaxnerv.models.table import HYPERNETWORKS, config_from_dict, config_to_dict
from jaxnerv.run.weight_files import Tree, checksum_of, require_shapes

DEFAULT_WEIGHTS = "cavinr-small"
# Files name their decoder by checksum, so nothing may ever leave this folder or change in it.
FORMAT = CheckedFormat(
    name="model",
    version=1,
    file_name="model.safetensors",
    shipped_in=Path(__file__).parents[1] / "assets" / "models",
    command="cavinr-train",
    pinned={"cavinr-small": 0xBCFD64B2},
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainedModel:
    """For `config.build().apply({"params": params}, clip)`."""

    config: HypernetworkConfig
    params: PyTree

    @property
    def checksum(self) -> str:
        return checksum_of(self.params["decoder"])


def save_model(path: Path, trained: TrainedModel) -> None:
    FORMAT.save(path, {"model": config_to_dict(trained.config)}, trained.params)


def load_model(name_or_file: str | os.PathLike[str] = DEFAULT_WEIGHTS) -> TrainedModel:
    """Loads a trained CAVINR, or one of its baselines.

    Args:
        name_or_file: A shipped model's name, a model's file, or the folder of a `cavinr-train` run.

    Examples:
        The shipped model's clips are 4 frames of 16×16. Its tokens can be drawn at any size.

        >>> trained = jaxnerv.load_model("cavinr-small")
        >>> model, weights = trained.config.build(), {"params": trained.params}
        >>> encode = jax.jit(partial(model.apply, method="encode"))
        >>> tokens = encode(weights, jnp.zeros((4, 16, 16, 3)))
        >>> model.apply(weights, tokens, (8, 64, 64), method="decode").shape
        (8, 64, 64, 3)
    """
    return FORMAT.load(name_or_file, _parse)


def find_model(checksum: str, given: str | os.PathLike[str] | None) -> TrainedModel:
    """The model whose decoder has this checksum: the given one, or else a shipped one."""
    return FORMAT.find(checksum, given, _parse, lambda model: model.checksum)


def _parse(description: Tree, params: Tree) -> TrainedModel:
    config = config_from_dict(description["model"], HYPERNETWORKS)
    require_shapes(params, config.weight_shapes())
    return TrainedModel(config=config, params=params)
