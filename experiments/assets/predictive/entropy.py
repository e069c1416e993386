"""Trains the entropy model on symbols that the encoder chose."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxnerv.format import rans
from jaxnerv.methods.predictive import contexts
from jaxnerv.methods.predictive import entropy_model as model
from jaxnerv.methods.predictive.coefficients import token_of
from jaxnerv.methods.predictive.contexts import BANDS, FACTS, PLANES, TURNS, Context

WIDTH = 32
_OFFSETS, _TILE_OFFSETS = contexts.coefficient_offsets(), contexts.tile_offsets()
_TOKENS = len(model.LEAST_SIZES)
_RATE = 4e-3
_LEARNED = 14  # tokens of sizes. Larger ones are too rare to be worth the arithmetic
_BATCHES = (96, 24, 24)  # tiles of each plane; there are eight times as many flags


class Tiles(NamedTuple):
    around: np.ndarray
    """(count, turn, band, 4, K)."""
    tile: np.ndarray
    values: np.ndarray
    is_inside: np.ndarray


class Flags(NamedTuple):
    around: np.ndarray
    values: np.ndarray
    """0 if not flagged, and else 1 more than the damping; or -1 if flagged in a key frame."""


def examples_of(
    context: Context, plane: int, share: float, random: np.random.Generator
) -> tuple[Tiles, list[Flags]]:
    """A share of a coded plane's tiles, and of each turn's flags."""
    flags, values = [], context.flags(plane) + context.damping[plane]
    values = values if context.references else -values
    for turn in range(TURNS):
        tiles = context.in_turn(turn)
        tiles = tiles[random.random(len(tiles)) < 4 * share]
        around = context.around_tiles(plane, tiles, _TILE_OFFSETS[plane, turn])
        flags.append(Flags(around, values[*tiles.T]))
    tiles = context.flagged(plane)
    tiles = tiles[random.random(len(tiles)) < share]
    places = [context.where(tiles, turn) for turn in range(TURNS)]

    def by_tile(turns: list[np.ndarray]) -> np.ndarray:
        shape = TURNS, BANDS, len(tiles), 4, *turns[0].shape[2:]
        return np.moveaxis(np.reshape(turns, shape), 2, 0)

    return Tiles(
        by_tile([context.around(*x, _OFFSETS[plane, turn]) for turn, x in enumerate(places)]),
        context.around_tiles(plane, tiles, _TILE_OFFSETS[plane, TURNS]),
        by_tile([context.values[plane][x] for x in places]),
        by_tile([(y < context.shape[0]) & (x < context.shape[1]) for y, x in places]),
    ), flags


def initial(key: jax.Array, width: int = WIDTH) -> dict[str, jax.Array]:
    """Its odds are the same everywhere, and about right, so that the encoder can start on it."""
    near, tile = _OFFSETS.shape[3], _TILE_OFFSETS.shape[2] + FACTS
    drawn = {
        "signed": ((PLANES, TURNS, BANDS, near, width), 0.03),
        "unsigned": ((PLANES, 1, 1, near, width), 0.05),
        "tile": ((PLANES, tile, width), 0.05),
        "flag/first": ((PLANES, 1, tile, width), 0.08),
        **{f"{x}/second": ((PLANES, width, width), width**-0.5) for x in ("flag", "coefficient")},
    }
    keys = jax.random.split(key, len(drawn))
    params = {
        x: s * jax.random.normal(k, shape)
        for k, (x, (shape, s)) in zip(keys, drawn.items(), strict=True)
    }
    return params | {
        "unsigned": jnp.tile(params["unsigned"], (1, TURNS, BANDS, 1, 1)),
        "flag/first": jnp.tile(params["flag/first"], (1, TURNS, 1, 1)),
        "flag/first_bias": jnp.zeros((PLANES, TURNS, width)),
        "flag/second_bias": jnp.zeros((PLANES, width)),
        "flag/last": jnp.zeros((PLANES, width, 3)),
        "flag/last_bias": jnp.full((PLANES, 3), -1.0),
        "coefficient/first_bias": jnp.zeros((PLANES, TURNS, BANDS, 1, width)),
        "coefficient/second_bias": jnp.zeros((PLANES, width)),
        "coefficient/last": jnp.zeros((PLANES, width, 3)),
        "coefficient/last_bias": jnp.tile(jnp.array([-2.0, 0, -0.5]), (PLANES, 1)),
        "sizes": jnp.stack([jnp.ones(_TOKENS), 0.25 * jnp.arange(_TOKENS).clip(max=24)]),
    }


def _activate(sums: jax.Array, _: int) -> jax.Array:
    return jnp.clip(sums, 0, model.MOST_HIDDEN / model.HIDDEN_SCALE)


def _size_nats(sizes: jax.Array, logits: jax.Array, count: int) -> jax.Array:
    """Of the first tokens. Each is a decision to stop, after decisions to go on."""
    onward = logits[..., None] * sizes[0, :count] - sizes[1, :count]
    stops = jax.nn.softplus(onward)
    return jnp.cumsum(stops, -1) - jnp.cumsum(onward, -1) + onward


def _nats(params: Any, plane: int, tiles: Tiles, flags: Flags) -> jax.Array:
    """For each tile: of being non-zero, of signs, of sizes; and for each flag."""
    cross_entropy = optax.sigmoid_binary_cross_entropy
    around, values, is_inside = (
        jax.lax.collapse(jnp.moveaxis(x, 0, 2), 2, 4)
        for x in (tiles.around, tiles.values, tiles.is_inside)
    )
    sums = model.tile_sums(params, plane, tiles.tile / model.INPUT_SCALE)
    logits = model.coefficient_logits(params, (plane,), around / model.INPUT_SCALE, sums, _activate)
    is_set, tokens = values != 0, jnp.abs(values)[..., None] - 1
    count = _LEARNED
    onward = logits[..., 2:] * params["sizes"][0, :count] - params["sizes"][1, :count]
    sizes = cross_entropy(onward, tokens > np.arange(count)) * (tokens >= np.arange(count))
    params = params | {"flag/first_bias": params["flag/first_bias"][:, :, None]}
    flag_logits = model.flag_logits(params, (plane,), flags.around / model.INPUT_SCALE, _activate)
    counts = flags.values[..., None]
    is_made = (counts >= np.arange(3)) | (np.arange(3) == 0)
    decisions = is_made * cross_entropy(flag_logits, jnp.abs(counts) > np.arange(3))
    parts = [
        is_inside * cross_entropy(logits[..., 0], is_set),
        is_set * cross_entropy(logits[..., 1], values < 0),
        sizes,
    ]
    return jnp.stack([*(x.sum() / len(tiles.tile) for x in parts), *decisions.mean((0, 1))])


def train(
    params: Any,
    tiles: Sequence[Tiles],
    flags: Sequence[Sequence[Flags]],
    random: np.random.Generator,
    *,
    steps: int,
) -> tuple[Any, np.ndarray]:
    """With the last tenth's mean `_nats` for each plane, in bits."""
    optimiser = optax.adamw(
        optax.warmup_cosine_decay_schedule(0, _RATE, steps // 50, steps),
        b2=0.99,
        weight_decay=0.01,
        mask=lambda p: {x: x != "sizes" for x in p},
    )
    tiles = [
        x._replace(values=(np.sign(x.values) * (token_of(np.abs(x.values)) + 1)).astype(np.int8))
        for x in tiles
    ]

    @jax.jit
    def step(params: Any, state: Any, batch: Any) -> Any:
        def loss(params: Any) -> Any:
            nats = jnp.stack([_nats(params, plane, *x) for plane, x in enumerate(batch)])
            return (nats * np.array(_BATCHES)[:, None]).sum(), nats

        gradient, nats = jax.grad(loss, has_aux=True)(params)
        updates, state = optimiser.update(gradient, state, params)
        return optax.apply_updates(params, updates), state, nats

    def drawn(examples: Any, count: int) -> Any:
        chosen = random.integers(len(examples[0]), size=count)
        return type(examples)(*(x.take(chosen, 0) for x in examples))

    state, seen = optimiser.init(params), []
    for _ in range(steps):
        batch = [
            (
                drawn(a, count),
                Flags(*map(np.stack, zip(*(drawn(x, 2 * count) for x in b), strict=True))),
            )
            for a, b, count in zip(tiles, flags, _BATCHES, strict=True)
        ]
        params, state, nats = step(params, state, batch)
        seen.append(np.asarray(nats))
    return params, np.mean(seen[-max(steps // 10, 1) :], 0) / np.log(2)


def in_integers(params: Any) -> dict[str, np.ndarray]:
    """The tensors of `EntropyModel`."""
    found = {"offsets": _OFFSETS.astype(np.int8), "tile_offsets": _TILE_OFFSETS.astype(np.int8)}
    for name, x in params.items():
        if name.endswith("bias"):
            inputs = model.INPUT_SCALE if name.endswith("first_bias") else model.HIDDEN_SCALE
            # Activations are rounded down, so half a unit is added first.
            half = 0 if name.endswith("last_bias") else 0.5 / model.HIDDEN_SCALE
            found[name] = np.rint((np.asarray(x) + half) * inputs * model.WEIGHT_SCALE).astype(
                np.int32
            )
        elif name != "sizes":
            found[name] = np.rint(np.asarray(x) * model.WEIGHT_SCALE).astype(np.int16)
    odds = np.zeros((len(model.LOGITS) + len(model.SIZE_LOGITS), _TOKENS))
    ones = 1 / (1 + np.exp(-model.LOGITS / model.LOGIT_SCALE))
    odds[: len(ones), :2] = np.stack([1 - ones, ones], 1)
    sizes = jnp.asarray(params["sizes"])
    beyond = np.outer([0, 0.25], 1 + np.arange(_TOKENS - _LEARNED))
    sizes = sizes.at[:, _LEARNED:].set(
        sizes[:, _LEARNED - 2 : _LEARNED].mean(1, keepdims=True) + beyond
    )
    odds[len(ones) :] = np.exp(
        -np.asarray(
            _size_nats(sizes, jnp.asarray(model.SIZE_LOGITS / model.LOGIT_SCALE), _TOKENS),
            np.float64,
        )
    )
    is_used = odds > 0
    is_used[len(ones) :] = True
    spare = rans.TOTAL - is_used.sum(1, keepdims=True)
    frequencies = is_used + np.floor(spare * odds / odds.sum(1, keepdims=True)).astype(np.int32)
    frequencies[np.arange(len(odds)), odds.argmax(1)] += rans.TOTAL - frequencies.sum(1)
    return found | {"frequencies": frequencies.astype(np.int32)}
