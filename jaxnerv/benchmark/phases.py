"""A fit that is saved as it goes, and kept once it is done."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxnerv.benchmark.identity import digest_of
from jaxnerv.codec.workspace import Workspace
from jaxnerv.fit.budget import Budget
from jaxnerv.fit.streaming import Streaming
from jaxnerv.fit.training import Fit, Fitted, fit_frames, new_fit, segment_key
from jaxnerv.learn import Recipe
from jaxnerv.models.contract import ModelConfig
from jaxnerv.run.signals import Interrupted

_SAVE_SECONDS, _SAVING_SHARE = 20, 0.05


class Outcome(NamedTuple):
    """Of some phases in a row."""

    digest: str
    fitted: Fitted | None = None
    phases: int = 0
    seconds: float = 0.0
    """Of training, without compiling and saving."""
    collapses: int = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Phases:
    """What the phases of one network's training share."""

    config: ModelConfig
    frames: np.ndarray
    visible: np.ndarray
    streaming: Streaming
    seed: int
    folder: Path
    stops: list[int]
    report: Callable[[float], None]
    """Takes the epochs that have been trained since its last call."""

    def train(self, before: Outcome, recipe: Recipe, epochs: float) -> Outcome:
        """Goes on from the weights and constraints of `before`, with a fresh schedule."""
        config, key = self.config, segment_key(self.seed, before.phases)
        samples = recipe.samples(config, self.visible)
        steps = steps_in(epochs, int(samples.sum()) / samples.shape[1], self.streaming.batch)
        digest = digest_of(before.digest, recipe, steps)
        first = new_fit(key, config, recipe, before.fitted and before.fitted.params)
        if before.fitted:
            first = first._replace(constraints=before.fitted.constraints)
        with contextlib.closing(Workspace(self.folder / digest[:16], digest)) as workspace:
            fit, seconds = workspace.load_fit(0, lambda: (first, 0.0)) or (first, 0.0)
            watch = _Watch(self, workspace, epochs, fit, seconds)
            self.report(epochs * watch.fit.done)
            fitted = fit_frames(
                key,
                config,
                self.frames,
                budget=Budget(steps=steps),
                recipe=recipe,
                start=watch.fit,
                observe=watch.observe,
                visible=self.visible,
                streaming=self.streaming,
            )
        seconds, collapses = before.seconds + watch.seconds, before.collapses + watch.fit.collapses
        return Outcome(digest, fitted, before.phases + 1, seconds, collapses)


@dataclasses.dataclass
class _Watch:
    phases: Phases
    workspace: Workspace
    epochs: float
    fit: Fit
    seconds: float
    since: float | None = None
    """None until compiling is over."""
    next_save: float = dataclasses.field(default_factory=lambda: time.monotonic() + _SAVE_SECONDS)

    def observe(self, fit: Fit) -> None:
        now, stops = time.monotonic(), list(self.phases.stops)
        self.seconds += now - (self.since or now)
        self.phases.report(self.epochs * (fit.done - self.fit.done))
        self.fit = fit
        if stops or fit.done >= 1 or now > self.next_save:
            self.workspace.save_fit(0, (fit, self.seconds))
            self.next_save = now + max(_SAVE_SECONDS, (time.monotonic() - now) / _SAVING_SHARE)
        require_no_stop(stops)
        self.since = time.monotonic()


def steps_in(epochs: float, frames: float, batch: int) -> int:
    return max(math.ceil(round(epochs * frames / batch, 6)), 1)


def require_no_stop(stops: list[int]) -> None:
    if stops:
        raise Interrupted(
            "Stopped, with the work so far saved. Run the same command to go on.", stops[0]
        )
