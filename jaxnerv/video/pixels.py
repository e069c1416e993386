"""From pixel arrays of any usual kind to uint8 RGB."""

import numbers

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.video.notices import Notices

MAX_SIDE = 16384
# Networks overshoot [0, 1] a little; values beyond this mean another scale, such as 0 to 255.
FLOAT_RANGE = (-0.75, 2.0)


def check_frame_size(width: int, height: int, *, name: str) -> None:
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
        raise InputError(
            f"{name}: frames of {width}x{height} are not supported. "
            f"Each side must be from 1 to {MAX_SIDE} pixels."
        )


def check_frame_layout(shape: tuple[int, ...], dtype: np.dtype, *, name: str) -> None:
    """Raises InputError unless this shape and type can be those of a frame."""
    if not (len(shape) == 2 or (len(shape) == 3 and 1 <= shape[2] <= 4)):
        raise InputError(
            f"{name}: a frame has shape {shape}. Arrange the video as (time, height, width) or "
            "(time, height, width, channel), with 1 to 4 channels."
        )
    if dtype.kind not in "fbiu":
        raise _unknown_scale(dtype, name)
    check_frame_size(shape[1], shape[0], name=name)


def _unknown_scale(dtype: np.dtype, name: str) -> InputError:
    return InputError(
        f"{name}: pixels of type {dtype} have no known scale. "
        "Convert them to uint8, uint16, or floats from 0 to 1."
    )


def to_rgb(frame: np.ndarray, notices: Notices) -> np.ndarray:
    """One grey, grey and alpha, RGB or RGBA frame as contiguous uint8 (height, width, 3)."""
    check_frame_layout(frame.shape, frame.dtype, name=notices.name)
    frame = np.atleast_3d(_to_uint8(frame, notices))
    if frame.shape[2] in (2, 4):
        frame = _flatten_alpha(frame[..., :-1], frame[..., -1:], notices)
    if frame.shape[2] == 1:
        frame = np.repeat(frame, 3, axis=2)
    return np.ascontiguousarray(frame)


def check_crop(crop: tuple[int, int], size: tuple[int, int], *, name: str) -> None:
    """Raises InputError unless `crop` is a (width, height) within that size."""
    is_pair = isinstance(crop, tuple | list) and len(crop) == 2
    if not (is_pair and all(isinstance(x, numbers.Integral) and x > 0 for x in crop)):
        raise InputError(f"A crop is a (width, height) in whole pixels, not {crop!r:.40}.")
    if crop[0] > size[0] or crop[1] > size[1]:
        raise InputError(
            f"{name} has frames of {size[0]}x{size[1]}, which do not hold --crop "
            f"{crop[0]}x{crop[1]}. Give a smaller one."
        )


def centre_crop(frame: np.ndarray, crop: tuple[int, int] | None, *, name: str) -> np.ndarray:
    """The middle (width, height) of a frame, or all of it for None."""
    if crop is None:
        return frame
    check_crop(crop, (frame.shape[1], frame.shape[0]), name=name)
    # Halves round to even, as in torchvision, with which the papers crop.
    top, left = round((frame.shape[0] - crop[1]) / 2), round((frame.shape[1] - crop[0]) / 2)
    return np.ascontiguousarray(frame[top : top + crop[1], left : left + crop[0]])


def resize(frame: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Antialiased bicubic resize of a uint8 RGB frame to (width, height)."""
    if frame.shape[1::-1] == size:
        return frame
    from PIL import Image

    return np.array(Image.fromarray(frame).resize(size, Image.Resampling.BICUBIC))


def _to_uint8(frame: np.ndarray, notices: Notices) -> np.ndarray:
    if frame.dtype == np.uint8:
        return frame
    if frame.dtype.kind == "i" or (frame.dtype.kind == "u" and frame.itemsize > 2):
        raise _unknown_scale(frame.dtype, notices.name)
    if frame.dtype.kind == "u":
        notices.warn("16-bit pixels are rounded to 8 bits.")
        return ((frame.astype(np.uint32) + 128) // 257).astype(np.uint8)
    frame = frame.astype(np.float32)
    low, high = frame.min(), frame.max()
    if not (FLOAT_RANGE[0] <= low and high <= FLOAT_RANGE[1]):
        raise InputError(
            f"{notices.name}: a float frame runs from {low:g} to {high:g}. "
            "Scale it to finite values from 0 to 1, or convert it to uint8."
        )
    return np.rint(np.clip(frame, 0, 1) * 255).astype(np.uint8)


def _flatten_alpha(colour: np.ndarray, alpha: np.ndarray, notices: Notices) -> np.ndarray:
    if alpha.min() == 255:
        return colour
    notices.warn("transparency is flattened onto black.")
    return ((colour.astype(np.uint16) * alpha + 127) // 255).astype(np.uint8)
