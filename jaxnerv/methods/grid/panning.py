"""Follows a camera that moves too fast for gradient descent to find, by phase correlation."""

import numpy as np

PAN_STEP = 1 / 8
_LEAST_SPEED = 0.5  # pixels a frame; slower motion is learned, and then stored in fewer bits
_LONGEST_SIDE = 192


def estimate_pans(frames: np.ndarray) -> np.ndarray:
    """(time, 2): how far down and right each uint8 frame lies on a canvas that holds still."""
    shrink = -(-max(frames.shape[1:3]) // _LONGEST_SIDE)
    height, width = (side // shrink for side in frames.shape[1:3])
    pans = np.zeros((len(frames), 2), np.float32)
    if min(height, width) < 16:
        return pans
    window, last = np.outer(np.hanning(height), np.hanning(width)), None
    # Weights that favour coarse detail, which survives blur and slight turns.
    tapering = np.exp(-20 * (np.fft.fftfreq(height)[:, None] ** 2 + np.fft.rfftfreq(width) ** 2))
    for index, frame in enumerate(frames):
        green = frame[: height * shrink, : width * shrink, 1].astype(np.float32)
        small = green.reshape(height, shrink, -1).sum(1).reshape(height, width, shrink).sum(2)
        spectrum = np.fft.rfft2((small - small.mean()) * window)
        if last is not None:
            cross = last * spectrum.conj()
            match = np.fft.irfft2(tapering * cross / (np.abs(cross) + 1e-9), (height, width))
            pans[index] = shrink * _peak(match) if match.max() > 10 * match.std() else 0
        last = spectrum
    if np.median(np.hypot(*pans.T)) < _LEAST_SPEED:
        return 0 * pans
    pans = pans.cumsum(0)
    return np.clip(np.rint((pans - np.median(pans, 0)) / PAN_STEP), -65535, 65535) * PAN_STEP


def _peak(match: np.ndarray) -> np.ndarray:
    """Its signed place on a periodic map, refined by a parabola along each axis."""
    row, column = np.unravel_index(match.argmax(), match.shape)
    places = []
    for line, at in ((match[:, column], row), (match[row], column)):
        before, top, after = line.take([at - 1, at, at + 1], mode="wrap")
        place = at + 0.5 * (after - before) / max(2 * top - before - after, 1e-12)
        places.append((place + len(line) / 2) % len(line) - len(line) / 2)
    return np.array(places)
