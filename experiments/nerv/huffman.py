"""The size that the NeRV paper's Huffman stage would give."""

import heapq

import numpy as np


def huffman_bits(symbols: np.ndarray) -> int:
    """The length of an optimal prefix code's output. As in the paper, its table is not counted."""
    counts = np.unique(symbols, return_counts=True)[1].tolist()
    if len(counts) == 1:
        return counts[0]
    heapq.heapify(counts)
    bits = 0
    while len(counts) > 1:  # each merge adds one bit to every symbol under it
        merged = heapq.heappop(counts) + heapq.heappop(counts)
        heapq.heappush(counts, merged)
        bits += merged
    return bits
