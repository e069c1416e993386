"""Suits a start to one video, of which there is no clean copy."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxnerv.restoration.examples import crops, practice
from jaxnerv.restoration.objective import adapted_code
from jaxnerv.restoration.starts import TaskStart
from jaxnerv.restoration.table import TASKS

FRAMES = 16
_SHOTS, _CROPS = 8, 16

_adapted_code = jax.jit(adapted_code, static_argnums=0)


def code_for(
    learned: TaskStart, frames: Sequence[np.ndarray], holes: Sequence[np.ndarray] | None
) -> np.ndarray:
    """The same frames always give the same code."""
    random, task = np.random.default_rng(0), TASKS[learned.task]
    shots = practice(random, task, frames, holes, count=_SHOTS)
    batch = crops(random, shots, _CROPS, task.crop)
    return np.asarray(_adapted_code(learned.shape, learned.start, batch))
