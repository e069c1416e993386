"""Fills hidden pixels smoothly from the visible ones around them."""

import numpy as np
from einops import reduce


def fill_hidden(frames: np.ndarray, visible: np.ndarray) -> np.ndarray:
    """uint8 frames in which nothing is left of the hidden pixels. A wholly hidden frame is grey."""
    filled = np.empty_like(frames)
    for index, (frame, shown) in enumerate(zip(frames, visible, strict=True)):
        filled[index] = np.rint(_push_pull(frame.astype(np.float32), shown))
    return filled


def _push_pull(frame: np.ndarray, visible: np.ndarray) -> np.ndarray:
    """Halves the frame until every cell has seen a visible pixel, and enlarges it again."""
    if visible.all():
        return frame
    if visible.size == 1:
        return np.full_like(frame, 128)
    height, width = visible.shape
    weighted = np.dstack([np.where(visible[..., None], frame, 0), visible])
    padded = np.pad(weighted, [(0, height % 2), (0, width % 2), (0, 0)])
    sums = reduce(padded, "(h i) (w j) c -> h w c", "sum", i=2, j=2)
    coarse = _push_pull(sums[..., :3] / np.maximum(sums[..., 3:], 1), sums[..., 3] > 0)
    fine = _doubled(_doubled(coarse).swapaxes(0, 1)).swapaxes(0, 1)
    return np.where(visible[..., None], frame, fine[:height, :width])


def _doubled(rows: np.ndarray) -> np.ndarray:
    """Twice the rows, linearly interpolated."""
    around = np.concatenate([rows[:1], rows, rows[-1:]])
    halves = np.stack([3 * rows + around[:-2], 3 * rows + around[2:]], 1) / 4
    return halves.reshape(-1, *rows.shape[1:])
