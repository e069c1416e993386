"""What training minimises. It is pure."""

import jax.numpy as jnp
import optax
from jax import Array

from jaxnerv import learn
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.restoration.examples import Example
from jaxnerv.restoration.network import CODE, Shape, Weights, correction, initial

INNER_STEPS, _INNER_RATE, _RATES_RATE = 2, 0.1, 0.05
_WARM_UP, _BIAS_SHARE, _WEIGHT_DECAY = 100, 0.15, 0.02


def log_error(shape: Shape, weights: Weights, batch: Example, code: Array) -> Array:
    """In decibels, from what is usual for each frame. Its logarithm makes it follow mean PSNR."""
    missed = correction(shape, weights, batch.evidence, code) - batch.wanted
    counts = fence(batch.counts.astype(jnp.float32).repeat(shape.zoom**2, 1))
    squares = fence(missed**2 * counts[:, None]).reshape(len(counts), -1).sum(1)
    errors = squares / (3 * counts.reshape(len(counts), -1).sum(1))
    return 10 * jnp.mean(jnp.log10(errors / batch.floor + 1))


def first_start(key: Array, shape: Shape) -> learn.Start:
    """Random weights, and rates for the inner steps, which move the code alone."""
    code = learn.init_start(jnp.zeros(CODE), steps=INNER_STEPS, rate=_INNER_RATE)
    return code._replace(params=initial(key, shape))


def adapted_code(shape: Shape, start: learn.Start, practice: Example) -> Array:
    """After the inner steps on a batch that was made from the damaged video alone."""
    return learn.adapt(
        lambda code, batch: log_error(shape, start.params, batch, code),
        start._replace(params=jnp.zeros(CODE)),
        practice,
        first_order=True,
        observe=lambda code: code,
    )[0]


def outer_loss(shape: Shape, start: learn.Start, practice: Example, tests: Example) -> Array:
    """On clean truth. Half of it is scored without the inner steps, which are optional."""
    code = adapted_code(shape, start, practice)
    takes_steps = jnp.arange(len(tests.floor))[:, None] % 2
    return log_error(shape, start.params, tests, takes_steps * code)


def optimiser(rate: float, steps: int) -> optax.GradientTransformation:
    """Muon, on a rate that rises briefly and then falls to zero."""
    rising = min(_WARM_UP, steps // 2)
    ramps = [optax.linear_schedule(0, rate, rising), optax.linear_schedule(rate, 0, steps - rising)]
    schedule = optax.join_schedules(ramps, [rising])
    groups = {
        "kernels": optax.contrib.muon(schedule, weight_decay=_WEIGHT_DECAY),
        # At the kernels' rate, the noise of the biases drowns the features.
        "biases": optax.adam(lambda step: _BIAS_SHARE * schedule(step)),
        "rates": optax.adam(lambda step: _RATES_RATE * schedule(step) / rate, eps=1e-12),
    }

    def labels(start: learn.Start) -> learn.Start:
        weights = {name: "kernels" if x.ndim > 1 else "biases" for name, x in start.params.items()}
        return learn.Start(weights, "rates", "rates")

    return optax.chain(optax.clip_by_global_norm(4.0), optax.partition(groups, labels))
