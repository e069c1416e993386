"""NeRV's equation 3: global magnitude pruning."""

import jax
import numpy as np

from jaxnerv.models.contract import PyTree


def magnitude_mask(weights: PyTree, *, sparsity: float) -> PyTree:
    """False for the `sparsity` share of all kernels' values that is smallest in magnitude.

    Biases and other vectors are few, and stay.
    """
    leaves, tree = jax.tree.flatten(weights)
    kernels = [np.abs(leaf).ravel() for leaf in leaves if leaf.ndim > 1]
    magnitudes = np.concatenate([np.zeros(0, np.float32), *kernels])
    kept = np.ones(len(magnitudes), bool)
    # By rank rather than by threshold, so that ties can't change the count.
    kept[np.argsort(magnitudes, kind="stable")[: round(sparsity * len(kept))]] = False
    parts = iter(np.split(kept, np.cumsum([len(kernel) for kernel in kernels], dtype=int)))
    masks = [next(parts).reshape(x.shape) if x.ndim > 1 else np.ones(x.shape, bool) for x in leaves]
    return jax.tree.unflatten(tree, masks)
