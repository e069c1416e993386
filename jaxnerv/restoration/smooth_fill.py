"""Fills hidden places smoothly from the visible ones around them."""

import numpy as np


def fill_hidden(frames: np.ndarray, visible: np.ndarray) -> np.ndarray:
    """uint8 frames in which nothing is left of the hidden pixels. A wholly hidden frame is grey."""
    filled = np.empty_like(frames)
    for index, (frame, shown) in enumerate(zip(frames, visible, strict=True)):
        planes = np.moveaxis(frame, -1, 0).astype(np.float32, order="C")
        filled[index] = np.moveaxis(np.rint(push_pull(planes, shown, 128)), 0, -1)
    return filled


def push_pull(planes: np.ndarray, visible: np.ndarray, blank: float = 0) -> np.ndarray:
    """Halves the planes until every cell has seen a visible place, and enlarges them again."""
    if visible.all():
        return planes
    if visible.size == 1:
        return np.full_like(planes, blank)
    height, width = visible.shape
    weighted = np.concatenate([np.where(visible, planes, 0), visible[None]])
    padded = np.pad(weighted, [(0, 0), (0, height % 2), (0, width % 2)])
    rows = padded[:, ::2] + padded[:, 1::2]
    sums = rows[..., ::2] + rows[..., 1::2]
    coarse = push_pull(sums[:-1] / np.maximum(sums[-1], 1), sums[-1] > 0, blank)
    fine = _doubled(_doubled(coarse.swapaxes(1, 2)).swapaxes(1, 2))
    return np.where(visible, planes, fine[:, :height, :width])


def _doubled(planes: np.ndarray) -> np.ndarray:
    """Twice the rows, linearly interpolated."""
    around = np.concatenate([planes[:, :1], planes, planes[:, -1:]], 1)
    halves = np.stack([3 * planes + around[:, :-2], 3 * planes + around[:, 2:]], 2) / 4
    return halves.reshape(len(planes), -1, planes.shape[2])
