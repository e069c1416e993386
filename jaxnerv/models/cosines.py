"""The cosine transform of a patch of colour pixels."""

import numpy as np

_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]])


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
