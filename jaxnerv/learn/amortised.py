"""Trains a hypernetwork, which then encodes clips that it has never seen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxnerv import metrics
from jaxnerv.layers.sampling import between_rows
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.learn.recipes import as_matrix
from jaxnerv.models.hypernetwork import HypernetworkConfig


class Examples(NamedTuple):
    """A batch. Every leaf has one row per clip."""

    clips: Array | np.ndarray
    """(clip, time, height, width, 3): uint8, or float in [0, 1]."""
    points: Array | np.ndarray | None = None
    """(clip, point, 3): score only these (t, y, x), in frames and pixels, each against its nearest
    pixel, blended between frames. All clips take the first row, so queries are computed once."""
    noise: Array | np.ndarray | None = None
    """(clip, value): so many steps are added to the tokens, in place of rounding them."""


def reconstruction_loss(
    config: HypernetworkConfig, *, token_cost: float = 0.0, token_step: float = 1.0
) -> LossFn:
    """The function (params, examples) → CAVINR's equation 3, the mean squared error.

    `token_cost` weighs the mean of ln(1 + |token| ÷ `token_step`), which stands for the bits that
    tokens take once they are rounded to that step.
    """
    model = config.build()

    def one(params: PyTree, clip: Array, points: Array | None, noise: Array | None) -> Array:
        clip = metrics.to_float(clip)
        flat, unravel = ravel_pytree(model.apply({"params": params}, clip, method="encode"))
        tokens = unravel(flat if noise is None else flat + token_step * noise)
        if points is None:
            drawn: Any = model.apply({"params": params}, tokens, method="decode")
        else:
            places = (points + 0.5) / np.array(clip.shape[:3], np.float32)
            drawn = model.apply({"params": params}, tokens, places, method="query")
            _, rows, columns = jnp.round(points).astype(jnp.int32).T
            in_time = jax.vmap(between_rows, (1, 0))
            clip = in_time(clip[:, rows, columns], points[:, :1])[:, 0]
        size = jnp.log1p(jnp.abs(flat) / token_step).mean()
        return jnp.square(drawn - clip).mean() + token_cost * size

    def mean(params: PyTree, examples: Examples) -> Array:
        points = None if examples.points is None else examples.points[0]
        each: Any = jax.vmap(one, (None, 0, None, 0))
        return each(params, examples.clips, points, examples.noise).mean()

    return mean


def muon_for_kernels(rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Muon for the layers' kernels, and Adam for positions, queries, offsets and vectors."""

    def axes(path: Any, x: Array) -> Any:
        return as_matrix(x) if path[-1].key.startswith("kernel") else None

    return optax.contrib.muon(
        rate, muon_weight_dimension_numbers=lambda params: jax.tree.map_with_path(axes, params)
    )
