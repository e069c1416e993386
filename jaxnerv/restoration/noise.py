"""Measures a frame's noise, and takes out specks."""

from collections.abc import Sequence

import numpy as np

from jaxnerv.methods.predictive.planes import UNIT
from jaxnerv.restoration.scene import median_of_nine

FACTS = 4 * 2 * 4
_MOST_CELLS = 3000
_QUIET, _USUAL = 0.1, 0.5  # quantiles of the cells' energies
_ORDERS = np.add.outer(np.arange(8), np.arange(8)).ravel()
_BANDS = np.array([(a <= _ORDERS) & (b > _ORDERS) for a, b in ((1, 4), (4, 7), (7, 10), (10, 15))])
_COSINES = np.cos(np.outer(np.arange(8), np.arange(8) + 0.5) * np.pi / 8)
_COSINES /= np.linalg.norm(_COSINES, axis=1, keepdims=True)
_TRANSFORM = np.kron(_COSINES, _COSINES).T.astype(np.float32) / UNIT
_QUIET_SHARE = 0.8  # of white noise's size, what is left in the quiet cells
_SPECK_GAP, _SPECK_SPREADS, _LEAST_SPECKS = 40, 3.0, 5e-4


def measure(own: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
    """From a frame's view and up to two aligned ones. Flat areas, such as bars, do not count.

    Returns:
        A (4, 2, 4) spectrum in 8-bit levels: the quiet and the usual cells of the frame, and the
        same of its change; brightness and colour; and four bands of the cosine transform, from
        the coarsest.
    """
    rows, columns = own.shape[2] // 4, own.shape[3] // 4
    places = np.linspace(0, rows * columns - 1, min(rows * columns, _MOST_CELLS)).astype(int)
    y, x = np.divmod(places, columns)

    def cells_of(view: np.ndarray) -> np.ndarray:
        cells = view.reshape(3, 2, 2, rows, 4, columns, 4)[:, :, :, y, :, x]
        return cells.transpose(0, 1, 4, 2, 5, 3).reshape(-1, 64).astype(np.float32)

    cells = cells_of(own)
    still = _energies(cells)
    if not (is_busy := still.sum((1, 2)) > 1e-3).any():
        return np.zeros((4, 2, 4))
    changes = [_energies(cells - cells_of(view))[is_busy] / 2 for view in others]
    # A repeated frame has the same noise, and says nothing about it.
    changes = [change for change in changes if change.any()] or [still[is_busy]]
    both = (still[is_busy], np.concatenate(changes))
    return np.sqrt(np.concatenate([np.quantile(z, (_QUIET, _USUAL), 0) for z in both]))


def level(spectrum: np.ndarray, *, fine: bool = False) -> float:
    """The root of the mean square, if all that the quiet cells hold is noise.

    With `fine`, by the two finest bands alone, where white noise is as strong and texture is weak.
    """
    shares = _BANDS.sum(1) * (np.arange(len(_BANDS)) >= 2 * fine)
    quiet = np.minimum(spectrum[0], spectrum[2]) ** 2 @ shares / shares.sum()
    return float(np.sqrt(quiet @ (1 / 3, 2 / 3)) / _QUIET_SHARE)


def _energies(cells: np.ndarray) -> np.ndarray:
    """(cells, 2, 4) mean squares."""
    means = (_BANDS / _BANDS.sum(1, keepdims=True)).T.astype(np.float32)
    bands = ((cells @ _TRANSFORM) ** 2 @ means).reshape(-1, 3, len(_BANDS))
    return np.stack([bands[:, 0], bands[:, 1:].mean(1)], 1)


def without_specks(frame: np.ndarray) -> np.ndarray:
    """If many values stand alone, far from all around them, each becomes its surround's median."""
    if min(frame.shape[:2]) < 3:
        return frame
    stride = max(round(np.sqrt(frame.size / 3e4)), 1)
    patches = np.lib.stride_tricks.sliding_window_view(frame, (3, 3, 1))[::stride, ::stride]
    patches = patches.reshape(-1, 9).astype(np.int16)
    centres, around = patches[:, 4], np.sort(np.delete(patches, 4, 1))
    gap = _SPECK_GAP + _SPECK_SPREADS * np.median(around[:, 5] - around[:, 2])
    low, high = around[:, 1], around[:, 6]  # one more speck may be beside it
    is_speck = ((centres > high + gap) | (centres < low - gap)) & (high - low < gap / 2)
    if is_speck.mean() < _LEAST_SPECKS:
        return frame
    median = median_of_nine(frame)
    return np.where(np.abs(frame.astype(np.int16) - median) > 0.75 * gap, median, frame)
