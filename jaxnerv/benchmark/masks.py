"""The holes with which the papers test inpainting."""

from typing import Literal

import numpy as np

Mask = Literal["central", "dispersed", "moving"]


def hole_of(mask: str, count: int, height: int, width: int) -> np.ndarray:
    """DNeRV's masks: a quarter of each side, or five squares that are 100 in 960 rows high.

    `moving` is the first of them, going once across the frame.
    """
    if mask == "moving":
        shifts = np.linspace(-3 / 8, 3 / 8, count) * width
        central = hole_of("central", count, height, width)
        return np.stack([np.roll(central, int(shift), 1) for shift in shifts])
    centres, sides = [(0.5, 0.5)], (height / 4, width / 4)
    if mask == "dispersed":
        centres += [(y, x) for y in (0.25, 0.75) for x in (0.25, 0.75)]
        sides = (height * 100 / 960,) * 2
    hole, (down, across) = np.zeros((height, width), bool), map(round, sides)
    for y, x in centres:
        top, left = round(y * height - down / 2), round(x * width - across / 2)
        hole[top : top + down, left : left + across] = True
    return hole
