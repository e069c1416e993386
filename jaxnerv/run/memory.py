"""How much memory an accelerator has, and how much a backward pass keeps."""

from collections.abc import Callable
from typing import Any

import jax


def device_bytes(device: jax.Device) -> int | None:
    """What JAX may use of an accelerator. None for a CPU, whose speed depends on its caches."""
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


def kept_bytes(loss_fn: Callable[[Any, Any], Any], params: Any, batch: Any) -> int:
    """What differentiating `loss_fn(params, batch)` stores, from shapes alone."""
    kept = jax.eval_shape(lambda x, y: jax.vjp(lambda x: loss_fn(x, y), x)[1], params, batch)
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(kept))
