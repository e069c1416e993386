"""NeRV's figure 10: against Deep Image Prior (Ulyanov et al., 2018), which sees a single frame."""

import dataclasses
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from experiments.common.bench import psnr
from experiments.common.result_cache import ResultCache
from experiments.nerv.baselines import denoised, noisy
from jaxnerv import metrics
from jaxnerv.layers.linear import Conv

_RATE, _JITTER, _AVERAGING = 0.01, 1 / 30, 0.99  # the authors' own
_CHECK_STEPS = 50


class Hourglass(nn.Module):
    """Its authors' denoising network has 5 scales of 128 channels, for pictures of 512×512."""

    scales: int = 3
    width: int = 32

    @nn.compact
    def __call__(self, features: Array) -> Array:
        def layer(x: Array, width: int, side: int = 3, stride: int = 1) -> Array:
            x = Conv(width, side)(x)[:, ::stride, ::stride]
            return nn.leaky_relu(nn.InstanceNorm()(x), 0.2)  # batch norm, for a batch of one

        skips = []
        for _ in range(self.scales):
            skips.append(layer(features, 4, side=1))
            features = layer(layer(features, self.width, stride=2), self.width)
        for skip in reversed(skips):
            features = jax.image.resize(features, (*skip.shape[:3], self.width), "bilinear")
            features = layer(jnp.concatenate([skip, features], -1), self.width)
            features = layer(features, self.width, side=1)
        return jax.nn.sigmoid(Conv(3, 1)(features))


@partial(jax.jit, static_argnames=("network", "checks"))
def prior_pictures(network: Hourglass, key: Array, frame: Array, *, checks: int) -> Array:
    """Fits the frame from fixed noise, and gives the running mean of its outputs at each check."""
    keys, optimiser = jax.random.split(key, 3), optax.adam(_RATE)
    noise = 0.1 * jax.random.uniform(keys[0], (1, *frame.shape[:2], network.width))
    params = network.init(keys[1], noise)

    def error(params: Any, key: Array) -> tuple[Array, Array]:
        drawn: Any = network.apply(params, noise + _JITTER * jax.random.normal(key, noise.shape))
        return jnp.square(drawn[0] - metrics.to_float(frame)).mean(), drawn[0]

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        params, state, mean = carry
        grads, drawn = jax.grad(error, has_aux=True)(params, key)
        updates, state = optimiser.update(grads, state)
        mean = _AVERAGING * mean + (1 - _AVERAGING) * drawn
        return (optax.apply_updates(params, updates), state, mean), None

    def check(carry: Any, keys: Array) -> tuple[Any, Array]:
        carry = lax.scan(step, carry, keys)[0]
        return carry, metrics.to_uint8(carry[2] / (1 - _AVERAGING ** carry[1][0].count))

    first = params, optimiser.init(params), jnp.zeros(frame.shape, jnp.float32)
    return lax.scan(check, first, jax.random.split(keys[2], (checks, _CHECK_STEPS)))[1]


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The prior stops at its best step, which only the clean frame can tell."""

    cache: ResultCache
    frames: np.ndarray
    budget: dict[str, Any]
    checks: int = 30

    def with_noise(self, kind: str) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """Scores and pictures of the middle frame."""
        at, seed = len(self.frames) // 2, self.budget["seed"]
        given, clean = noisy(kind, self.frames, seed), self.frames[at]
        fit = partial(prior_pictures, Hourglass(), jax.random.key(seed), checks=self.checks)
        inputs = Hourglass(), given[at], seed, self.checks
        found = self.cache.arrays("the prior", inputs, lambda: np.asarray(fit(given[at])))
        best = max(range(self.checks), key=lambda x: psnr(found[[x]], clean[None]))
        pictures = {"noisy": given[at], "Deep Image Prior": found[best]}
        pictures["NeRV"] = denoised(self.cache, given, self.budget)[at]
        scores = {name: psnr(x[None], clean[None]) for name, x in pictures.items()}
        return scores | {"best_step": _CHECK_STEPS * (best + 1)}, {"clean": clean} | pictures
