"""Searches the rates of an E-NeRV preset on smaller copies of it, to see how size moves them."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

from jaxnerv import learn
from jaxnerv.data.clips import ClipSet
from jaxnerv.data.splits import Split
from jaxnerv.errors import InputError
from jaxnerv.metanerv.config import MetaTrainConfig
from jaxnerv.metanerv.fitters import mean_psnr
from jaxnerv.metanerv.training import meta_job, optimiser_of
from jaxnerv.models import ENeRVConfig
from jaxnerv.run.progress import progress_bar

_CHOICES = {"outer_rate": (1e-4, 3e-4, 1e-3, 3e-3, 1e-2), "inner_rate": (0.015, 0.05, 0.15)}
_WIDTHS = ("seed_width", "stem", "token_width", "feed_forward", "head_width", "style_width")


def rung(model: Any, divisor: int) -> ENeRVConfig:
    """The model with its widths and its frames' sides divided, and as many fewer stages."""
    stages = len(getattr(model, "strides", ())) - (max(divisor, 1).bit_length() - 1)
    if not (isinstance(model, ENeRVConfig) and stages > 0):
        raise InputError("The ladder needs an E-NeRV preset with a stage left on every rung.")
    if math.prod(model.strides[stages:]) != divisor:
        raise InputError(f"A rung is a product of the last strides, and {divisor} is not.")
    widths: dict[str, Any] = {name: max(getattr(model, name) // divisor, 1) for name in _WIDTHS}
    return dataclasses.replace(
        model,
        size=(model.size[0] // divisor, model.size[1] // divisor),
        strides=model.strides[:stages],
        widths=tuple(max(x // divisor, 1) for x in model.widths[:stages]),
        **widths,
    )


def search(settings: MetaTrainConfig, split: Split) -> list[dict[str, Any]]:
    """Tries each outer rate, and then each inner rate at the best of them."""
    training, unseen = (ClipSet(x, settings.clip_shape) for x in (split.training, split.scored))
    job, model = meta_job(settings, training), settings.model
    first, clips = jax.jit(job.init)(), [frames for _, frames in unseen.openings()]
    batches = [job.batch_at(step, range(job.batch)) for step in range(job.steps)]
    # Apart from the optimiser, so that another rate does not compile it again.
    gradient = jax.jit(jax.grad(job.loss_fn))

    @jax.jit
    def pictures(start: learn.Start, clip: learn.Clip) -> Any:
        inner_loss = learn.clip_loss(model, loss=settings.inner_loss, chunk=settings.chunk)
        draw = partial(learn.render, model, inputs=clip.inputs)
        return learn.adapt(inner_loss, start, clip, observe=draw)[1]

    def trained(tried: MetaTrainConfig) -> dict[str, Any]:
        optimiser, norms = optimiser_of(tried), []
        shift = math.log(tried.inner_rate / settings.inner_rate)
        start = first._replace(log_rates=jax.tree.map(lambda x: x + shift, first.log_rates))

        @jax.jit
        def descend(state: learn.TrainState, grads: learn.Start) -> Any:
            # The gradient of an inner product is its other operand.
            return learn.train_step(optax.tree.vdot, optimiser, state, grads)

        state = learn.init_state(start, optimiser)
        with progress_bar(f"{model.size[0]} wide", total=job.steps) as bar:
            for batch in batches:
                state, report = descend(state, gradient(state.params, batch))
                norms.append(float(report.grad_norm))
                bar.update()
        by_clip = ((pictures(state.params, learn.make_clip(model, x)), x) for x in clips)
        curves = [[mean_psnr(x, truth) for x in by_step] for by_step, truth in by_clip]
        return {
            "name": "{}x{}".format(*model.size),
            "params": model.count_params(),
            **{name: getattr(tried, name) for name in _CHOICES},
            "psnr": np.mean(curves, 0).round(3).tolist(),
            "grad_norm": {"median": float(np.median(norms)), "most": max(norms)},
        }

    best, rows = settings, {}
    for name, choices in _CHOICES.items():
        for tried in (dataclasses.replace(best, **{name: x}) for x in choices):  # type: ignore[arg-type]
            if tried not in rows:
                rows[tried] = trained(tried)
        best = max(rows, key=lambda x: rows[x]["psnr"][-1])
    return list(rows.values())
