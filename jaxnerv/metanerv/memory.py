"""Shapes the steps on a clip: the fewest, largest kernels that the memory holds."""

import dataclasses

import numpy as np

from jaxnerv import learn
from jaxnerv.losses import Loss
from jaxnerv.metanerv.config import MetaTrainConfig
from jaxnerv.models.contract import ModelConfig
from jaxnerv.models.general import GeneralConfig
from jaxnerv.run.memory import kept_bytes

# Measured on the paper preset's program for an A100, with a margin.
_SECOND_ORDER = 2.6  # what an inner step holds, as a multiple of what a plain gradient keeps
_WEIGHT_COPIES = 32
_CHUNK_BYTES = 1 << 30  # the same on every machine, since chunks change the order of sums


def within_memory(settings: MetaTrainConfig, memory: float, clips: int) -> MetaTrainConfig:
    """With the `remat`, `chunk` and `unroll` for so many clips on a device of so many bytes.

    It recomputes inner steps only if it must, and cuts the frames into chunks only after that.
    """
    if isinstance(settings.model, GeneralConfig):  # its tiles are small on any device
        return settings
    room = memory / clips - 4 * _WEIGHT_COPIES * settings.model.count_params()
    frame = _frame_bytes(settings.model, settings.inner_loss)
    held = max(int(room / (_SECOND_ORDER * frame)), 1)
    chunks = -(-settings.frames // held)
    return dataclasses.replace(
        settings,
        remat=held < settings.frames * settings.inner_steps,
        chunk=None if chunks == 1 else -(-settings.frames // chunks),
        unroll=True,  # a loop copies every tensor in and out, with a kernel for each
    )


def chunk_for(model: ModelConfig, loss: Loss, *, frames: int) -> int | None:
    """How many frames to hold at a time while fitting a clip from a start. None for all."""
    held = max(_CHUNK_BYTES // _frame_bytes(model, loss), 1)
    return held if held < frames else None


def _frame_bytes(model: ModelConfig, loss: Loss) -> int:
    loss_fn, params = learn.clip_loss(model, loss=loss), model.weight_shapes()
    one, two = (
        kept_bytes(loss_fn, params, learn.make_clip(model, np.zeros(shape, np.uint8)))
        for shape in ((count, *model.size[::-1], 3) for count in (1, 2))
    )
    return two - one
