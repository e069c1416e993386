"""Meta-learns the grid model's start.

The decoder is shared by many fits that take turns, each of which adapts
only its grids: first-order MAML, with the encoder's own fit as the inner loop. The rates of a fit's
opening steps are then learned by differentiating through them, as in Meta-SGD.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxnerv import learn
from jaxnerv.fit.budget import shuffled
from jaxnerv.methods.grid.panning import estimate_pans
from jaxnerv.methods.grid.schedule import OPENING_STEPS, GridStart, Schedule
from jaxnerv.methods.grid.step import (
    FitInputs,
    Hyperparams,
    descend_grids,
    draw_noise,
    empty_state,
    grid_steps,
)
from jaxnerv.methods.grid.tables import (
    Stacked,
    channels_of,
    empty_tables,
    stack_decoder,
    unpack_tables,
    unstack_decoder,
)
from jaxnerv.models.grid import GridConfig
from jaxnerv.run.progress import progress_bar

Sample = Callable[[], np.ndarray]

_FITS, _TURN, _EPOCHS = 12, 4, 12
_LAMBDAS = (0.002, 0.04)
_DECODER_RATE, _DECAY = 0.004, 1.2
_steps = jax.jit(grid_steps, static_argnums=0)


def learn_decoder(
    config: GridConfig, sample: Sample, rng: np.random.Generator, *, steps: int
) -> GridStart:
    """A start with the usual rates, after so many steps of one frame, in fits to sampled clips."""
    decoder = stack_decoder(config, config.first_decoder(rng.standard_normal))
    schedule, noise = (
        Schedule(config=config, frames=config.frames),
        jnp.array(draw_noise(config, rng)),
    )
    state, length = empty_state(config, decoder), _EPOCHS * config.frames

    def fits(skipped: int) -> Iterator[None]:
        """One fit after another, a turn at a time. The first is short, to stagger them."""
        nonlocal state
        while True:
            frames, tables = sample(), empty_tables(config)
            planes, pans = jax.device_put((frames.transpose(0, 3, 1, 2), estimate_pans(frames)))
            done, rd_lambda = np.arange(length) / length, np.exp(rng.uniform(*np.log(_LAMBDAS)))
            order = shuffled([int(rng.integers(2**32))], np.arange(config.frames), 0, length)
            hyperparams = schedule.hyperparams(
                done, order=order, first=0, stride=1 / length, rd_lambda=rd_lambda
            )
            for first in range(0, length - skipped, _TURN):
                turn = Hyperparams(*(x[first : first + _TURN] for x in hyperparams))
                pace = np.full(_TURN, 0.5 + 0.5 * math.cos(math.pi * number / steps), np.float32)
                turn = turn._replace(
                    number=number + np.arange(_TURN, dtype=np.int32),
                    decoder_rate=_DECODER_RATE * pace,
                    # Near the cosine transform, a decoder stays easy to descend through.
                    decoder_decay=_DECAY * _DECODER_RATE * pace,
                    step_rate=0 * pace,
                    # A young fit's large errors say little about what a finished one lacks.
                    emphasis=turn.emphasis * np.float32((first / length) ** 2 / rd_lambda),
                    kernel_steps=0 * turn.kernel_steps,
                )
                inputs = FitInputs(planes, pans, decoder, noise)
                state = _steps(config, inputs, state._replace(tables=tables), turn, _TURN)
                tables = state.tables
                yield
            skipped = 0

    turns = [fits(length * at // _FITS) for at in range(_FITS)]
    with progress_bar("decoder", total=steps, done=0, unit="step") as bar:
        for number in range(0, steps, _TURN):
            next(turns[number // _TURN % _FITS])
            bar.update(_TURN)
    difference = jax.device_get(state.dense.decoder)
    learned = unstack_decoder(config, Stacked(*map(np.add, decoder, difference)))
    return GridStart(learned, schedule.usual_rates())


def learn_rates(
    config: GridConfig, start: GridStart, sample: Sample, rng: np.random.Generator, *, steps: int
) -> GridStart:
    """The start with its rates, after so many outer steps."""
    config = dataclasses.replace(config, motion=False)  # the opening leaves the flow at zero
    is_picture = ~channels_of(dataclasses.replace(config, motion=True)).is_flow
    decoder, noise = stack_decoder(config, start.decoder), draw_noise(config, rng)
    schedule, count = Schedule(config=config, frames=config.frames), config.frames
    first = np.zeros(OPENING_STEPS)
    hyperparams = schedule.hyperparams(first, order=first, first=0, stride=0, rd_lambda=0.02)
    state = empty_state(config, decoder)

    def loss(log_rates: Array, frames: Array) -> Array:
        inputs = FitInputs(frames[0].transpose(0, 3, 1, 2), jnp.zeros((count, 2)), decoder, noise)

        def step(tables: Any, hyper: Hyperparams) -> tuple[Any, None]:
            return descend_grids(config, inputs, state._replace(tables=tables), hyper)[0], None

        opening = schedule.opening(hyperparams._replace(frame=frames[1]), log_rates)
        grids = unpack_tables(config, lax.scan(step, state.tables, opening)[0])
        drawn: Any = config.build().apply(
            {"params": grids | start.decoder}, config.inputs(frames[0])
        )
        return jnp.log(jnp.mean((drawn - frames[0] / 255) ** 2) + 1e-4)

    optimiser = optax.chain(
        optax.clip_by_global_norm(0.5), optax.adam(optax.cosine_decay_schedule(0.03, steps))
    )
    train = jax.jit(partial(learn.train_step, loss, optimiser))
    outer = learn.init_state(start.log_rates[is_picture], optimiser)
    with progress_bar("rates", total=steps, done=0, unit="step") as bar:
        for _ in range(steps):
            outer, _ = jax.block_until_ready(
                train(outer, (sample(), rng.permutation(count)[:OPENING_STEPS]))
            )
            bar.update()
    log_rates = start.log_rates.copy()
    log_rates[is_picture] = outer.params
    return start._replace(log_rates=log_rates)
