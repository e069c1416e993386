"""From HDR and wide gamuts to the BT.709 of an ordinary screen, by ITU-R BT.2100 and BT.2408."""

import numpy as np

PQ, HLG = 16, 18
"""Transfer functions, and below primaries, in the numbering of stream tags."""
_CHROMATICITIES = {
    1: [(0.640, 0.330), (0.300, 0.600), (0.150, 0.060)],
    9: [(0.708, 0.292), (0.170, 0.797), (0.131, 0.046)],
    12: [(0.680, 0.320), (0.265, 0.690), (0.150, 0.060)],
}
WIDE_GAMUTS = {9: "BT.2020", 12: "Display P3"}
_D65 = (0.3127, 0.3290)
_GAMMA = 2.4
_WHITE_NITS, _HLG_PEAK_NITS = 203, 1000
_KNEE = 0.5  # darker tones are kept, and all brighter ones share what is left


def to_bt709(signal: np.ndarray, *, transfer: int, primaries: int) -> np.ndarray:
    """uint16 RGB as floats from 0 to 1. Colours outside BT.709 are clipped to it."""
    light = _light(signal.astype(np.float32) / 65535, transfer)
    if primaries in WIDE_GAMUTS:
        light = light @ np.linalg.solve(_to_xyz(1), _to_xyz(primaries)).T.astype(np.float32)
    if transfer in (PQ, HLG):
        # One factor for all three channels keeps the hue.
        peak = np.maximum(light.max(-1, keepdims=True), _KNEE)
        excess = (peak - _KNEE) / (1 - _KNEE)
        light = light * (_KNEE + (1 - _KNEE) * excess / (1 + excess)) / peak
    return light.clip(0, 1) ** (1 / _GAMMA)


def _light(signal: np.ndarray, transfer: int) -> np.ndarray:
    """As a display would give it, with 1 for the white of paper."""
    if transfer == PQ:
        root = signal ** (32 / 2523)
        ratio = np.maximum(root - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * root)
        return ratio ** (8192 / 1305) * (10_000 / _WHITE_NITS)
    if transfer == HLG:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        scene = np.where(signal <= 0.5, signal * signal / 3, bright)
        luminance = scene @ _to_xyz(9)[1].astype(np.float32)
        return scene * luminance[..., None] ** 0.2 * (_HLG_PEAK_NITS / _WHITE_NITS)
    return signal**_GAMMA


def _to_xyz(primaries: int) -> np.ndarray:
    x, y = np.transpose([*_CHROMATICITIES[primaries], _D65])
    columns = np.stack([x, y, 1 - x - y]) / y
    return columns[:, :3] * np.linalg.solve(columns[:, :3], columns[:, 3])
