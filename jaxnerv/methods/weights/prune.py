"""NeRV's equation 3: global magnitude pruning."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxnerv.models.contract import PyTree


def magnitude_mask(weights: PyTree, *, sparsity: float) -> PyTree:
    """False for the `sparsity` share of all kernels' values that is smallest in magnitude.

    Biases and other vectors are few, and stay.
    """
    scores = [np.abs(x) if x.ndim > 1 else None for x in jax.tree.leaves(weights)]
    count = round(sparsity * sum(x.size for x in scores if x is not None))
    return without_lowest(weights, scores, count=count)


def without_lowest(weights: PyTree, scores: Sequence[np.ndarray | None], *, count: int) -> PyTree:
    """False for the `count` values of lowest score. A tensor whose scores are None stays whole."""
    leaves, tree = jax.tree.flatten(weights)
    ranked = [x.ravel() for x in scores if x is not None]
    joined = np.concatenate([np.zeros(0, np.float32), *ranked])
    kept = np.ones(len(joined), bool)
    # By rank rather than by threshold, so that ties can't change the count.
    kept[np.argsort(joined, kind="stable")[:count]] = False
    parts = iter(np.split(kept, np.cumsum([len(x) for x in ranked], dtype=int)))
    masks = [
        np.ones(x.shape, bool) if score is None else next(parts).reshape(x.shape)
        for x, score in zip(leaves, scores, strict=True)
    ]
    return jax.tree.unflatten(tree, masks)
