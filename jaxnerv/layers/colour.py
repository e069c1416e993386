"""Full-range BT.601 YUV, with all three planes in [0, 1]."""

import numpy as np
from jax import Array

_LUMA = np.array([0.299, 0.587, 0.114])
_TO_YUV = np.stack([_LUMA, ([0, 0, 1] - _LUMA) / 1.772, ([1, 0, 0] - _LUMA) / 1.402], 1)


def rgb_to_yuv(rgb: Array) -> Array:
    return _mix(rgb - 0.5, _TO_YUV) + 0.5


def yuv_to_rgb(yuv: Array) -> Array:
    return _mix(yuv - 0.5, np.linalg.inv(_TO_YUV)) + 0.5


def _mix(colours: Array, matrix: np.ndarray) -> Array:
    # Not a matrix product, which an accelerator may do in low precision.
    return (colours[..., None] * matrix.astype(np.float32)).sum(-2)
