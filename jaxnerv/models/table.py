"""The models by name, and their configs as plain data."""

import dataclasses
from typing import Any

from jaxnerv.errors import InputError
from jaxnerv.models import (
    cavinr,
    cnerv,
    dnerv,
    enerv,
    fastnerv,
    ffnerv,
    grid,
    hinerv,
    hnerv,
    nerv,
    perceptrons,
    pixelwise,
    tiled,
)
from jaxnerv.models.contract import CheckedConfig, ModelConfig
from jaxnerv.models.hypernetwork import HypernetworkConfig

MODELS: dict[str, type[ModelConfig]] = {
    "nerv": nerv.NeRVConfig,
    "enerv": enerv.ENeRVConfig,
    "ffnerv": ffnerv.FFNeRVConfig,
    "hnerv": hnerv.HNeRVConfig,
    "dnerv": dnerv.DNeRVConfig,
    "hinerv": hinerv.HiNeRVConfig,
    "cnerv": cnerv.CNeRVConfig,
    "convae": cnerv.ConvAEConfig,
    "siren": pixelwise.SIRENConfig,
    "nerf": pixelwise.NeRFConfig,
    "cavinr": tiled.TiledConfig,
    "grid": grid.GridConfig,
}
"""The config classes, by the names that `encode` takes and files record. Add your own here.

Examples:
    >>> models.MODELS["hnerv"] is models.HNeRVConfig
    True
"""
PRESETS: dict[str, ModelConfig] = {
    name: preset
    for module in (nerv, enerv, ffnerv, hnerv, dnerv, hinerv, cnerv, pixelwise)
    for name, preset in module.PRESETS.items()
}
"""The papers' exact configs, by name. Each is for one frame size.

Examples:
    >>> models.PRESETS["nerv-s"].size, models.PRESETS["nerv-s"].count_params()
    ((1280, 720), 3201905)
"""
HYPERNETWORKS: dict[str, type[HypernetworkConfig]] = {
    "cavinr": cavinr.CAVINRConfig,
    "fastnerv": fastnerv.FastNeRVConfig,
    "transinr": perceptrons.TransINRConfig,
    "ginr": perceptrons.GINRConfig,
}


def config_class(name: Any, table: dict[str, Any] = MODELS) -> Any:
    """The config class of the model with this name."""
    if not isinstance(name, str) or name not in table:
        raise InputError(f"There is no model {name!r:.40}. Choose from {', '.join(table)}.")
    return table[name]


def preset_or_given(model: Any) -> Any:
    """The config of a preset's name. A model's own name, or anything else, stays as it is."""
    return PRESETS.get(model, model) if isinstance(model, str) and model not in MODELS else model


def config_to_dict(config: CheckedConfig) -> dict[str, Any]:
    """The fields and the model's name, ready for JSON."""
    fields = dataclasses.asdict(config)
    for field in dataclasses.fields(config):
        if field.metadata.get("later") and fields[field.name] == field.default:
            del fields[field.name]
    return {"model": config.name, **fields}


def config_from_dict(stored: Any, table: dict[str, Any] = MODELS) -> Any:
    """The inverse of `config_to_dict`; anything else raises InputError."""
    if not isinstance(stored, dict):
        raise InputError("A model config must be a table of settings.")
    fields = {key: tuple(x) if isinstance(x, list) else x for key, x in stored.items()}
    kind = config_class(fields.pop("model", None), table)
    try:
        return kind(**fields)
    except TypeError as error:
        raise InputError(f"Settings of {kind.name} are missing or unknown: {error}") from error
