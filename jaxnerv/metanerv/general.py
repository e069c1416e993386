"""The inner loop of `general`, whose steps move a clip's grids and leave the decoder alone.

Its start holds the decoder, and rates by channel and step. None of that has a size, since the grids
begin at zero.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxnerv import learn
from jaxnerv.learn.meta import LossFn, PyTree
from jaxnerv.losses import MSE
from jaxnerv.models.general import DECODER, GRIDS, GeneralConfig

_FLOOR = 3e-5  # an error of 45 dB: tiles that are nearly flat must not outweigh the others
_EARLY_STEPS = 0.02  # their weight in the outer loss


def cosine_start(key: Array, config: GeneralConfig, *, steps: int) -> learn.Start:
    """Where meta-training begins: the cosine transform, and rates that would invert it at once."""
    log_rates = jax.tree.map(lambda x: jnp.zeros(x.shape[-1]), jax.eval_shape(config.empty_grids))
    log_factors = jax.tree.map(lambda x: jnp.zeros((steps, len(x))), log_rates)
    return learn.Start(config.cosine_decoder(key), log_rates, log_factors)


def inner_problem(
    config: GeneralConfig, start: learn.Start, frames: Array | float
) -> tuple[LossFn, learn.Start]:
    """The loss of a group's grids, and their start, for a group of which so many frames count."""
    clip_loss = learn.clip_loss(config, loss=MSE)
    # In effect the steps descend the summed error, whose gradient is the same at any size.
    log_scale = jnp.log(frames * 1.5 * math.prod(config.size))
    log_rates = jax.tree.map(lambda x: x + log_scale, start.log_rates)
    return (
        lambda grids, clip: clip_loss({DECODER: start.params, GRIDS: grids}, clip),
        learn.Start(config.empty_grids(), log_rates, start.log_factors),
    )


def sized_start(config: GeneralConfig, start: learn.Start) -> learn.Start:
    """The same as an ordinary start, of all the weights of that config."""
    _, grids = inner_problem(config, start, config.frames)
    still = jax.tree.map(lambda x: jnp.full_like(x, -jnp.inf), start.params)
    decoder = start.params, still, learn.init_start(start.params, steps=start.steps).log_factors
    return learn.Start(*({DECODER: x, GRIDS: y} for x, y in zip(decoder, grids, strict=True)))


def general_objective(config: GeneralConfig, **options: bool) -> LossFn:
    """The function (start, clips) → the outer loss. The options are those of `learn.meta_loss`.

    The clips come without inputs, which are found on the device.
    """

    def outer_loss(start: learn.Start, clips: learn.Clip) -> PyTree:
        clips = clips._replace(inputs=jax.lax.map(config.inputs, clips.frames))
        loss_fn, grids = inner_problem(config, start, clips.weights[0].sum())
        return learn.meta_loss(loss_fn, grids, clips, combine=_mostly_the_last, **options)

    return outer_loss


def _mostly_the_last(losses: Array) -> Array:
    logs = jnp.log(losses + _FLOOR)
    return logs[-1] + _EARLY_STEPS * jnp.sum(logs - logs[-1])
