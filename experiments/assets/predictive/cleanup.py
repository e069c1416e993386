"""Trains the clean-up network on frames that the encoder decoded."""

import logging
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxnerv.layers.convolution import convolve
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.methods.predictive import cleanup

_log = logging.getLogger("jaxnerv.experiments")

_SIDE, _BATCH = 32, 16  # crops, in cells of 2×2 pixels
_RATE, _WARM_UP = 4e-3, 100
_BIAS_SHARE = 0.1  # of the rate: at all of it, their noise drowns the features
# The features are small, and the facts beside them large, for a network that has just begun.
_INPUT_GAINS, _OUTPUT_GAIN = np.array([4] * 28 + [0.25] * 4, np.float32), 0.25
_FLOOR = 0.004  # so that crops with hardly any error count for little
_SIGNED = 28  # features that are parts of pictures
# Each layer's side, inputs, outputs, and the gain of its first weights.
_LAYERS = {
    "stem": (1, 32, 32, 0.5),
    "down": (1, 128, 48, 1.2),
    "wide_0": (3, 48, 48, 1.2),
    "wide_1": (3, 48, 48, 0.3),
    "up": (1, 48, 128, 0.3),
    "fine": (1, 32, 32, 1.2),
    "head": (1, 32, 12, 0.0),
}


def initial(key: jax.Array) -> dict[str, jax.Array]:
    """It corrects nothing. Kernels are matrices, as Muon needs."""
    params = {}
    for index, (name, (side, inputs, outputs, gain)) in enumerate(_LAYERS.items()):
        drawn = jax.random.normal(jax.random.fold_in(key, index), (side**2 * inputs, outputs))
        params[f"{name}/kernel"] = gain / np.sqrt(len(drawn)) * drawn
        params[f"{name}/bias"] = jnp.zeros(outputs)
    return params


def _kernel(name: str, matrix: Any) -> Any:
    matrix = matrix * {"stem": _INPUT_GAINS[:, None], "head": _OUTPUT_GAIN}.get(name, 1)
    return matrix.reshape(_LAYERS[name][0], *_LAYERS[name][:3])


def apply(params: Any, inputs: jax.Array) -> jax.Array:
    def layer(name: str, x: jax.Array) -> jax.Array:
        kernel = _kernel(name, params[f"{name}/kernel"])
        return (x @ kernel[0, 0] if len(kernel) == 1 else convolve(x, kernel)) + params[
            f"{name}/bias"
        ]

    return cleanup.network(layer, lambda x: fence(jax.nn.relu(x)), inputs)


def train(
    params: Any,
    inputs: Sequence[np.ndarray],
    wanted: Sequence[np.ndarray],
    random: np.random.Generator,
    *,
    steps: int,
) -> Any:
    """On frames' `cleanup.features` and their errors, in the network's own units."""
    ramps = [
        optax.linear_schedule(0, _RATE, _WARM_UP),
        optax.linear_schedule(_RATE, 0, max(steps - _WARM_UP, 1)),
    ]
    schedule = optax.join_schedules(ramps, [_WARM_UP])
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.contrib.muon(schedule, weight_decay=0.02)
    )

    @jax.jit
    def step(params: Any, state: Any, x: jax.Array, y: jax.Array) -> Any:
        x, y = fence(x / cleanup.SCALE), y / (4 * cleanup.SCALE)

        def loss(params: Any) -> jax.Array:
            before, after = (jnp.mean(z**2, (1, 2, 3)) for z in (y, y - apply(params, x)))
            return jnp.mean(jnp.log((after + _FLOOR) / (before + _FLOOR)))

        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(gradient, state, params)
        updates = {name: x * (_BIAS_SHARE if x.ndim == 1 else 1) for name, x in updates.items()}
        return optax.apply_updates(params, updates), state, value

    state, losses = optimiser.init(params), []
    for index in range(1, steps + 1):
        drawn = random.integers(len(inputs), size=_BATCH).tolist()
        crops = [_crop(inputs[x], wanted[x], random) for x in drawn]
        params, state, value = step(params, state, *map(np.stack, zip(*crops, strict=True)))
        losses.append(float(value))
        if index % max(steps // 10, 1) == 0:
            _log.info(
                f"Step {index}: the clean-up gains {-10 / np.log(10) * np.mean(losses):.3f} dB."
            )
            losses = []
    return params


def _crop(inputs: np.ndarray, wanted: np.ndarray, random: np.random.Generator) -> Any:
    """The wavelet's phases stay where they are, since the network learns its artefacts."""
    area = tuple(
        slice(a, a + _SIDE)
        for a in 2 * random.integers((np.array(inputs.shape[:2]) - _SIDE) // 2 + 1)
    )
    inputs, wanted = inputs[area].copy(), wanted[area]
    if random.random() < 0.5:
        inputs[..., 24:28] *= -1  # the references change places
    if random.random() < 0.5:
        order = np.arange(_SIGNED).reshape(-1, 2, 2).swapaxes(1, 2).ravel()
        inputs = inputs.swapaxes(0, 1)[..., [*order, *range(_SIGNED, 32)]]
        wanted = wanted.swapaxes(0, 1)[..., order[:12]]
    return inputs, wanted


def in_integers(params: Any) -> dict[str, np.ndarray]:
    """The tensors of `cleanup.correction`."""
    found = {}
    for name, x in params.items():
        layer, _, kind = name.partition("/")
        x = np.asarray(x) * cleanup.WEIGHT_SCALE * (4 if layer == "head" else 1)
        if kind == "bias":  # sums are rounded down, so half a unit is added first
            found[name] = np.rint(x * cleanup.SCALE + cleanup.WEIGHT_SCALE / 2).astype(np.int32)
        else:
            found[name] = np.rint(_kernel(layer, x)).astype(np.int16)
    return found
