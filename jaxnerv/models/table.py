"""The models by name, and their configs as plain data."""

import dataclasses
from typing import Any

from jaxnerv.errors import InputError
from jaxnerv.models import cnerv, dnerv, enerv, ffnerv, hnerv, nerv, pixelwise
from jaxnerv.models.contract import ModelConfig

MODELS: dict[str, type[ModelConfig]] = {
    "nerv": nerv.NeRVConfig,
    "enerv": enerv.ENeRVConfig,
    "ffnerv": ffnerv.FFNeRVConfig,
    "hnerv": hnerv.HNeRVConfig,
    "dnerv": dnerv.DNeRVConfig,
    "cnerv": cnerv.CNeRVConfig,
    "convae": cnerv.ConvAEConfig,
    "siren": pixelwise.SIRENConfig,
    "nerf": pixelwise.NeRFConfig,
}
PRESETS: dict[str, ModelConfig] = {
    name: preset
    for module in (nerv, enerv, ffnerv, hnerv, dnerv, cnerv, pixelwise)
    for name, preset in module.PRESETS.items()
}


def config_class(name: Any) -> type[ModelConfig]:
    """The config class of the model with this name."""
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"There is no model {name!r:.40}. Choose from {', '.join(MODELS)}.")
    return MODELS[name]


def config_to_dict(config: ModelConfig) -> dict[str, Any]:
    """Every field and the model's name, ready for JSON."""
    return {"model": config.name, **dataclasses.asdict(config)}


def config_from_dict(stored: Any) -> ModelConfig:
    """The inverse of `config_to_dict`; anything else raises InputError."""
    if not isinstance(stored, dict):
        raise InputError("A model config must be a table of settings.")
    fields = {key: tuple(x) if isinstance(x, list) else x for key, x in stored.items()}
    kind = config_class(fields.pop("model", None))
    try:
        return kind(**fields)
    except TypeError as error:
        raise InputError(f"Settings of {kind.name} are missing or unknown: {error}") from error
