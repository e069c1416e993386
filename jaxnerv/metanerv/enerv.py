"""Where meta-training begins for E-NeRV, whose random weights make a poor and unstable start.

NeRV's inner steps write a clip into the layer that makes its seed map. E-NeRV has no such layer,
and the kernel of its first stage must serve. That is a linear memory, whose addresses are the 3×3
windows of each frame's seed map. Three steps can fill it only if they are nearly orthogonal and
stay where they are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from einops import rearrange
from flax.traverse_util import path_aware_map
from jax import Array, lax

from jaxnerv import learn
from jaxnerv.layers.activations import ACTIVATIONS
from jaxnerv.layers.norms import instance_norm
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.models import ENeRVConfig

_ADDRESS_LAYERS = ("space", "spatial", "time", "fusion", "seed")
_STYLE_LAYERS = ("style", "modulate")
_MEMORY = ("stage_0", "conv", "kernel")
_ORTHOGONALISING_STEPS = 300
_UNIT_SCALE = 1.144  # GELU makes 1 of it, and swish 0.87
_CARRIER = 0.25  # the first stage's bias: an instance norm would blow up a map that is nearly flat
_SLOW = 0.01


def conditioned_weights(key: Array, model: ENeRVConfig, times: Array, *, gain: float) -> PyTree:
    """Weights with orthogonal addresses at these times, an empty memory and no modulation."""

    def adjusted(path: tuple[Any, ...], x: Array) -> Array:
        layer, is_kernel = path[0], x.ndim > 1
        if layer.startswith("modulate") and not is_kernel:  # scales, then shifts
            return jnp.where(np.arange(len(x)) < len(x) // 2, _UNIT_SCALE, 0).astype(x.dtype)
        if layer == "stage_0" and not is_kernel:
            return x * _CARRIER / x.std()
        if not is_kernel or layer in ("spatial", "fusion"):  # a gain would saturate the attention
            return x
        if layer.startswith("modulate") or path == _MEMORY:
            return x * gain / 10
        return x * gain / (2 if layer.startswith("head") else 1)

    params = path_aware_map(adjusted, model.init(key))
    layers = {name: x for name, x in params.items() if name.startswith(_ADDRESS_LAYERS)}

    def overlap(layers: PyTree, _: None) -> Array:
        products = address_products(model, params | layers, times)
        return jnp.sum((products - jnp.eye(len(products))) ** 2)

    rate = 0.3 / max(model.token_width, model.stem, 30)
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, _ORTHOGONALISING_STEPS))
    last = lax.fori_loop(
        0,
        _ORTHOGONALISING_STEPS,
        lambda _, state: learn.train_step(overlap, optimiser, state, None)[0],
        learn.init_state(layers, optimiser),
    )
    return params | last.params


def address_products(model: ENeRVConfig, params: PyTree, times: Array) -> Array:
    """The inner products of all the memory's addresses, scaled to a mean square length of 1."""
    found: Any = model.build().apply(
        {"params": params}, times, capture_intermediates=lambda layer, _: layer.name == "seed_0"
    )
    (seed,), (columns, rows) = found[1]["intermediates"]["seed_0"]["__call__"], model.seed_size
    seed = rearrange(ACTIVATIONS[model.activation](seed), "t (h w) c -> t h w c", h=rows)
    padded = jnp.pad(instance_norm(seed), [(0, 0), (1, 1), (1, 1), (0, 0)])
    windows = [padded[:, i : i + rows, j : j + columns] for i, j in np.ndindex(3, 3)]
    addresses = lax.collapse(jnp.concatenate(windows, -1), 0, 3)
    products = addresses @ addresses.T
    return products / (jnp.diag(products).mean() + 1e-12)


def conditioned_rates(loss_fn: LossFn, params: PyTree, task: PyTree, *, share: float) -> PyTree:
    """Inner rates at which the memory removes `share` of the loss, and the addresses stay put."""
    loss, grads = jax.value_and_grad(loss_fn)(params, task)
    floor = 1e-6 * optax.tree.norm(grads, squared=True)

    def rate(path: tuple[Any, ...], grad: Array) -> Array:
        # The gradients of these layers grow many times over as the memory fills.
        feeds_memory = path[0].startswith(_ADDRESS_LAYERS + _STYLE_LAYERS)
        part = 1 if path == _MEMORY else _SLOW**3 if feeds_memory else _SLOW
        return part * share * loss / (jnp.sum(grad * grad) + floor)

    return path_aware_map(rate, grads)


def slowed(optimiser: optax.GradientTransformation) -> optax.GradientTransformation:
    """The outer optimiser, with far smaller steps for the memory, its addresses and the styles."""

    def scale(path: tuple[Any, ...], update: Array) -> Array:
        if path == _MEMORY or path[0].startswith(_ADDRESS_LAYERS):
            return update * _SLOW
        return update / 10 if path[0].startswith(_STYLE_LAYERS) else update

    def apply(updates: Any, _: Any) -> learn.Start:
        return updates._replace(params=path_aware_map(scale, updates.params))

    return optax.chain(optimiser, optax.stateless(apply))
