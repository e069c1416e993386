"""The tasks that fit a network: a plan, and segments fitted in turn within one budget."""

import dataclasses
import itertools
import logging
import math
import numbers
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.fit.pacing import Pace
from jaxnerv.fit.rendering import require_coordinates
from jaxnerv.fit.training import Fitted, fit_gradually, segment_key
from jaxnerv.format.layout import time_codes
from jaxnerv.losses import Loss
from jaxnerv.methods.contract import Request
from jaxnerv.methods.costs import describe_plan, expected_time
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.planning import NetworkPlan
from jaxnerv.methods.table import planners
from jaxnerv.models.contract import ModelConfig, PyTree
from jaxnerv.video.source import VideoSource

_log = logging.getLogger(__name__)

_PIXEL_SECONDS = 2e-7  # a guess at the time to draw and write a pixel


class SegmentFitter:
    """One task's fits. Each of the plan's segments gets its own network."""

    def __init__(
        self,
        video: VideoSource,
        options: EncodeOptions,
        *,
        loss: Loss | None = None,
        zoom: int = 1,
        smooth_in_time: bool = False,
        shared_frames: int = 0,
        outputs_per_frame: float = 1,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        """Plans, and starts the clock.

        Args:
            loss: In place of the codec's.
            zoom: How many times as large the frames will be drawn.
            smooth_in_time: Whether a model that is given by name must be so.
            shared_frames: How many frames of the next segment each network is also fitted to.
            outputs_per_frame: Leaves time to draw so many frames for each of the input's.
            devices: One at most.
        """
        started, device = time.monotonic(), one_device(devices, "A fitted network")
        plan: NetworkPlan = planners(Request(video, options, device, zoom))[-1]().for_task()
        if zoom > 1:
            require_coordinates(plan.config, "upscale")
        self._plan, self._lengths = plan, plan.header.lengths
        self._video, self._seed, self._device = video, options.training.seed, device
        self._recipe = dataclasses.replace(plan.recipe, loss=loss or plan.recipe.loss)
        self._shared, self._longest = shared_frames, self._lengths[0] + shared_frames
        self.config: ModelConfig = plan.config
        if smooth_in_time and options.choice.model == plan.config.name:
            self.config = plan.config.smooth_in_time(self._longest)
        count, limit = len(self._lengths), options.training.seconds or math.inf
        pixels = outputs_per_frame * sum(self._lengths) * video.width * video.height
        self._pace = Pace(
            list(range(count)),
            workers=1,
            started=started,
            seconds=limit,
            closing=_PIXEL_SECONDS * pixels / count,
            label="fit",
        )
        takes = expected_time(plan, count, [device], limit, zoom=zoom)
        _log.info(f"{describe_plan(plan, [device])}.\n{takes}")

    @property
    def epochs(self) -> float:
        return self._plan.epochs

    def each_segment(
        self, process: Callable[[int, np.ndarray], Iterable[np.ndarray]]
    ) -> Iterator[np.ndarray]:
        """The frames that `process(index, frames)` makes of one segment after another."""
        frames = iter(self._video)
        carried = list(itertools.islice(frames, self._shared))
        with self._pace.shown(), jax.default_device(self._device):
            for index, length in enumerate(self._lengths):
                segment = np.stack(carried + list(itertools.islice(frames, length)))
                carried = list(segment[length:].copy())
                yield from process(index, segment)
                self._pace.report(index, 1.0)

    def fit(
        self,
        index: int,
        frames: np.ndarray,
        *,
        visible: np.ndarray | None = None,
        pauses: Sequence[float] = (1.0,),
    ) -> Iterator[Fitted]:
        """Fits a segment, pausing at these shares of its budget."""
        params = self._plan.first_params(frames, lambda done: None)
        return fit_gradually(
            segment_key(self._seed, index),
            self.config,
            frames,
            budget=self._pace.budget(index, steps=self.epochs * len(frames), done=0),
            recipe=self._recipe,
            pauses=pauses,
            params=params,
            observe=lambda fit: self._pace.report(index, fit.done),
            capacity=self._longest if len(self._lengths) > 1 else 0,
            visible=visible,
        )


def one_device(devices: Sequence[jax.Device] | None, user: str) -> jax.Device:
    if devices and len(devices) > 1:
        raise InputError(
            f"{user} uses one device, not {len(devices)}. Leave out --gpus and --cpu-devices."
        )
    return (devices or jax.local_devices())[0]


def check_factor(factor: int, *, most: int) -> None:
    if not (isinstance(factor, numbers.Integral) and 2 <= factor <= most):
        raise InputError(f"--factor must be a whole number from 2 to {most}, not {factor}.")


def codes_for(config: ModelConfig, fitted: Fitted, frames: int) -> PyTree:
    """The codes of a fit to so many frames, be they embeddings or times."""
    return time_codes(config, frames) if fitted.codes is None else fitted.codes
