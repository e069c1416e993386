"""The course of a grid's fit: what each step is told to do, worked out on the host."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxnerv.learn.banks import channels_of
from jaxnerv.learn.grid_step import Moment
from jaxnerv.models.contract import PyTree
from jaxnerv.models.grid import GridConfig

BIAS_STEP = 2.0**-8
_USUAL_PRICE = 0.02
_OPENING_EPOCHS = 4  # in a longer fit, an opening pass costs more bytes than it saves time
_NEVER = 1e30


class GridStart(NamedTuple):
    """A learned start. Nothing in it belongs to a position or a time, so it suits any video."""

    decoder: PyTree
    log_steps: Any
    """For each channel, its quantisation step over the usual one."""
    log_rates: Any
    """For each channel, its learning rate in an opening pass over the frames."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Course:
    """The numbers were chosen on training clips, and are the same for every video."""

    config: GridConfig
    frames: int
    start: GridStart | None = None

    grid_rate: float = 0.4
    flow_rate: float = 0.4
    reach: float = 0.5
    temperatures: tuple[float, float] = (0.28, 0.1)
    delay: float = 0.27
    """The share of the run for which the fastest grids wait, so that motion does their work."""
    step_rate: float = 0.008
    decoder_rate: float = 0.025
    decay: float = 0.0
    kernel_step: float = 2.5
    rounding_from: float = 0.4
    frozen_from: float = 0.97
    flow_step: float = 0.1
    cpow: float = 1.0

    def steps(self, price: float) -> np.ndarray:
        """Each channel's usual quantisation step: the finer, the more pixels share a value."""
        cell, span, _, is_flow = channels_of(self.config)
        picture = 0.58 * (self.config.cells[-1] / cell) ** self.cpow / np.sqrt(span)
        flow = self.flow_step * np.sqrt(16 / cell * np.sqrt(4 / span))
        return np.where(is_flow, flow, picture) * math.sqrt(price / _USUAL_PRICE)

    def kernel_steps(self, price: float) -> np.ndarray:
        """Each layer's, at which its bits cost about what its rounding does."""
        sizes = np.array([math.prod(x) for x in self.config.layer_shapes().values()])
        pixels = self.frames * math.prod(self.config.size)
        steps = self.kernel_step * np.sqrt(price * sizes / pixels)
        steps = steps if self.start else np.minimum(steps, 0.06)
        return np.ldexp(np.rint(16 * np.frexp(steps)[0]) / 16, np.frexp(steps)[1])  # as stored

    def moments(
        self, done: np.ndarray, *, order: np.ndarray, first: int, stride: float, price: float
    ) -> Moment:
        """A row for each step: at these shares of the run, on these frames, numbered from `first`."""
        number = first + np.arange(len(done))
        cell, span, _, is_flow = channels_of(self.config)
        pace = np.minimum(0.05 + done / 0.02, 1) * (0.5 + 0.5 * np.cos(np.pi * done))
        # Fine steps take many moves to reach a large value, so they begin coarser.
        prices = price * max(_USUAL_PRICE / price, 1) ** np.maximum(1 - done / 0.5, 0)
        speed = 1 - np.log(span) / math.log(max(self.config.frames, 2))
        waits = self.delay * speed * ((cell == self.config.cells[-1]) & ~is_flow)
        begun = np.clip(20 * (done[:, None] - waits) + 1, 0, 1)
        rates = np.where(is_flow, self.flow_rate, self.grid_rate) * np.sqrt(span) / 17
        learning = pace * (done < self.frozen_from)
        moments = Moment(
            frame=order,
            number=number,
            price=prices,
            steps=self.steps(price) * np.sqrt(prices / price)[:, None],
            temperature=np.interp(done, (0, 1), self.temperatures),
            rates=rates * begun * (pace / prices)[:, None],
            reach=self.reach * pace,
            emphasis=np.ones_like(pace),
            step_rate=self.step_rate * pace,
            decoder_rate=self.decoder_rate * learning,
            decoder_decay=self.decoder_rate * self.decay * learning,
            kernel_steps=self.kernel_steps(price) * (done > self.rounding_from)[:, None],
        )
        if self.start and stride * self.frames * _OPENING_EPOCHS > 1:
            opening = self.opening(moments, self.start.log_rates)
            pairs = zip(opening, moments, strict=True)
            moments = Moment(*(np.where(number < self.frames, np.transpose(x), y.T).T for x, y in pairs))
        return Moment(*(x.astype(np.float32 if x.dtype.kind == "f" else np.int32) for x in moments))

    def opening(self, moments: Moment, log_rates: Any) -> Moment:
        """The same steps as plain descent on the error, at learned rates."""
        _, span, _, is_flow = channels_of(self.config)
        rates = math.e**log_rates * ~is_flow / np.sqrt(span) / moments.steps**2
        zeros = np.zeros_like(moments.price)
        return moments._replace(
            price=zeros,
            temperature=zeros + 1e3,
            rates=rates,
            reach=zeros + _NEVER,
            step_rate=zeros,
            decoder_rate=zeros,
            decoder_decay=zeros,
        )
