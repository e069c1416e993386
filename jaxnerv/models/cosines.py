"""A start for the grid model's decoder: the inverse cosine transform of colour patches."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxnerv.models.contract import PyTree

_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]])


def cosine_decoder(
    shapes: dict[str, tuple[int, int]],
    channels: dict[int, list[int]],
    noise: Callable[[tuple[int, int]], Any],
) -> PyTree:
    """Layers that pass each channel on to one cosine. They fit sooner than random ones.

    Args:
        shapes: Each layer's, by name.
        channels: Those of each grid, by size of cell from coarse to fine.
    """
    kernels, passed = {}, []
    for name, shape in shapes.items():
        scale = {"expand": 0.7, "contract": 0.1}.get(name.partition("_")[0], 0.04)
        kernels[name] = scale * noise(shape) / math.sqrt(shape[0])
    finest = min(channels)
    for cell, counts in channels.items():
        # Features 0 to 2 are a patch's mean colour. In the finest grids, edges come before hue.
        order = [0, 3, 4, 1, 5, 6, 7, 2] if cell == finest != max(channels) else []
        for count in counts:
            passed += [*order, *range(len(order), count)][:count]
        if f"conv_{cell}" in shapes:
            mixed, width = shapes[f"mix_{cell}"][1], shapes[f"conv_{cell}"][1]
            kernels[f"mix_{cell}"] += np.eye(mixed, dtype=np.float32)[np.array(passed) % mixed]
            middle_tap = np.eye(mixed, width, dtype=np.float32)
            kernels[f"conv_{cell}"] += np.pad(middle_tap, [(4 * mixed, 4 * mixed), (0, 0)])
            passed = list(range(width))
    patches = cosine_patches(finest)[: len(passed)]
    kernels["head"] += np.pad(patches, [(0, len(passed) - len(patches)), (0, 0)])
    return {
        name: {"kernel": kernel, "bias": np.zeros(kernel.shape[1], np.float32)}
        for name, kernel in kernels.items()
    }


def cosine_patches(side: int) -> np.ndarray:
    """Orthonormal rows of (colour, row, column): the three means, then by their use in video."""
    waves = np.cos(np.pi * np.outer(np.arange(side), np.arange(side) + 0.5) / side)

    def rank(index: tuple[int, ...]) -> tuple[bool, float]:
        colour, down, across = index
        frequency = 4 / side * (down + across + 0.1 * max(down, across))
        return frequency > 0, frequency * (1.3 if colour else 1) + (0, 1.5, 2.3)[colour]

    rows = [
        np.einsum("c,i,j->cij", _COLOURS[colour], waves[down], waves[across]).ravel()
        for colour, down, across in sorted(np.ndindex(3, side, side), key=rank)
    ]
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
