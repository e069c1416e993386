"""The packages that only some kinds of input need."""

import importlib.util

from jaxnerv.errors import InputError

_PACKAGES = {
    "pydicom": ("dicom", "'pydicom>=3'"),
    "tifffile": ("tiff", "tifffile"),
    "pillow_heif": ("heif", "pillow-heif"),
    "nibabel": ("nifti", "nibabel"),
}


def is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def remedy(module: str) -> str:
    extra, package = _PACKAGES[module]
    return f"the {extra} extra: pip install {package}"


def require(module: str, *, name: str) -> None:
    if not is_installed(module):
        raise InputError(f"Reading {name} needs {remedy(module)}")
