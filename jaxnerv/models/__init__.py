"""Video representations as pure linen modules, each made from a frozen config."""

from jaxnerv.models.contract import Head, ModelConfig, Representation, frame_times
from jaxnerv.models.enerv import ENeRV, ENeRVConfig
from jaxnerv.models.nerv import NeRV, NeRVConfig
from jaxnerv.models.table import MODELS, PRESETS

__all__ = [
    "MODELS",
    "PRESETS",
    "ENeRV",
    "ENeRVConfig",
    "Head",
    "ModelConfig",
    "NeRV",
    "NeRVConfig",
    "Representation",
    "frame_times",
]
