"""Chooses between a task's learned start and a network that is fitted to the video."""

import itertools
from collections.abc import Iterable

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.restoration.inner_steps import FRAMES, code_for
from jaxnerv.restoration.restorers import RESTORERS, Restoration
from jaxnerv.restoration.starts import TaskStart, load_task_start
from jaxnerv.restoration.surround import surround_of
from jaxnerv.tasks.destination import Path


class IfFitted(str):
    """A model that was not asked for. It is fitted only if some other option is for fitting."""


def choose_start(
    task: str, options: EncodeOptions, start: Path | None, *, inner_steps: bool
) -> TaskStart | None:
    """None if the options ask for a fitted network."""
    asked = options.given()
    if isinstance(options.choice.model, IfFitted):
        asked.remove("model")
    if not asked:
        return load_task_start(task, start)
    if start is not None or inner_steps:
        raise InputError(
            f"--{asked[0].replace('_', '-')} is for fitting a network, which takes neither "
            "--start nor --inner-steps. Leave out one or the other."
        )
    return None


def restorer_for(
    learned: TaskStart,
    frames: Iterable[np.ndarray],
    holes: Iterable[np.ndarray] | None = None,
    *,
    inner_steps: bool,
    zoom: int = 1,
) -> Restoration:
    """The inner steps see the first frames, and serve the whole video, so that nothing flickers."""
    code = None
    if inner_steps:
        hidden = None if holes is None else list(itertools.islice(holes, FRAMES))
        code = code_for(learned, list(itertools.islice(frames, FRAMES)), hidden)
    surround = None if holes is None else surround_of(holes)
    return RESTORERS[learned.task](learned, code=code, zoom=zoom, surround=surround)
