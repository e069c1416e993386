"""Neural video representations in JAX and Flax: a video stored as a small network."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and the reference, which do not run `__getattr__`
    from jaxnerv.cavinr.trained import load_model as load_model
    from jaxnerv.codec.comparison import compare as compare
    from jaxnerv.codec.decoding import decode as decode
    from jaxnerv.codec.encoding import encode as encode
    from jaxnerv.codec.information import info as info
    from jaxnerv.data.datasets import sample_clip as sample_clip
    from jaxnerv.errors import InputError as InputError
    from jaxnerv.metanerv.starts import load_start as load_start
    from jaxnerv.run.cores import OverCores as OverCores
    from jaxnerv.run.cores import use_cores as use_cores
    from jaxnerv.tasks.denoising import denoise as denoise
    from jaxnerv.tasks.inpainting import inpaint as inpaint
    from jaxnerv.tasks.interpolation import interpolate as interpolate
    from jaxnerv.tasks.upscaling import upscale as upscale
    from jaxnerv.torch_import.importing import import_torch as import_torch
    from jaxnerv.video import read_video as read_video
    from jaxnerv.video import write_video as write_video

__version__ = "0.2.0"

# Loaded on first use, so that importing the package is instant and starts nothing.
_SUBMODULES = ("benchmark", "embeddings", "learn", "losses", "metrics", "models", "notebook")
_HOMES = {
    "InputError": "errors",
    "OverCores": "run.cores",
    "compare": "codec.comparison",
    "decode": "codec.decoding",
    "denoise": "tasks.denoising",
    "encode": "codec.encoding",
    "import_torch": "torch_import.importing",
    "info": "codec.information",
    "inpaint": "tasks.inpainting",
    "interpolate": "tasks.interpolation",
    "load_model": "cavinr.trained",
    "load_start": "metanerv.starts",
    "read_video": "video",
    "sample_clip": "data.datasets",
    "upscale": "tasks.upscaling",
    "use_cores": "run.cores",
    "write_video": "video",
}

__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jaxnerv.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxnerv.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxnerv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
