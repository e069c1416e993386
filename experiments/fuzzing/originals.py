"""Where the intact files are that the fuzzer damages, and the words that their settings take."""

import typing
from pathlib import Path

from jaxnerv.models.table import HYPERNETWORKS, MODELS

_ROOT = Path(__file__).parents[2]
ASSETS = _ROOT / "jaxnerv" / "assets"
GOLDEN = _ROOT / "tests" / "codec" / "golden"
CHECKPOINTS = _ROOT / "tests" / "torch_import" / "checkpoints"


def words_for(model: str) -> list[str]:
    """The choices of all this model's settings; or, if it has none, the names of the models."""
    config = {**HYPERNETWORKS, **MODELS}.get(model)
    kinds = typing.get_type_hints(config).values() if config else ()
    words = {x for kind in kinds for x in typing.get_args(kind) if isinstance(x, str)}
    return sorted(words or {*MODELS, *HYPERNETWORKS, "predictive", "general"})
