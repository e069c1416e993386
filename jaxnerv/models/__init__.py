"""Video representations as pure linen modules, each made from a frozen config."""

from jaxnerv.models.cavinr import CAVINRConfig
from jaxnerv.models.cnerv import CNeRVConfig, ConvAEConfig
from jaxnerv.models.contract import Head, ModelConfig, Representation, frame_times
from jaxnerv.models.dnerv import DNeRVConfig
from jaxnerv.models.enerv import ENeRVConfig
from jaxnerv.models.ffnerv import FFNeRVConfig
from jaxnerv.models.general import GeneralConfig
from jaxnerv.models.grid import GridConfig
from jaxnerv.models.hinerv import HiNeRVConfig
from jaxnerv.models.hnerv import HNeRVConfig
from jaxnerv.models.nerv import NeRVConfig
from jaxnerv.models.pixelwise import NeRFConfig, SIRENConfig
from jaxnerv.models.table import MODELS, PRESETS

__all__ = [
    "MODELS",
    "PRESETS",
    "CAVINRConfig",
    "CNeRVConfig",
    "ConvAEConfig",
    "DNeRVConfig",
    "ENeRVConfig",
    "FFNeRVConfig",
    "GeneralConfig",
    "GridConfig",
    "HNeRVConfig",
    "Head",
    "HiNeRVConfig",
    "ModelConfig",
    "NeRFConfig",
    "NeRVConfig",
    "Representation",
    "SIRENConfig",
    "frame_times",
]
