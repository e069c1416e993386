"""Draws a task's lessons from stored clips."""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jaxnerv.data.datasets import StoredClip
from jaxnerv.data.footage import Footage, Size
from jaxnerv.errors import InputError
from jaxnerv.restoration.lessons import Lesson
from jaxnerv.restoration.shots import cut_shot
from jaxnerv.restoration.table import Task

_log = logging.getLogger(__name__)

_RUN, _MOST_FROM_A_RUN = 40, 24
_COVER = (1280, 720)


def lessons_from(
    task: Task, clips: Sequence[StoredClip], *, count: int, seed: int, crop: Size | None = None
) -> Iterator[Lesson]:
    """About as many from each clip. A clip that cannot be read is left out, with a notice."""
    order = np.random.default_rng(seed).permutation(len(clips)).tolist()
    each, made = min(math.ceil(count / len(clips)), _MOST_FROM_A_RUN), 0
    while made < count:
        if not order:
            raise InputError("None of the clips can be read.")
        random, index = np.random.default_rng([seed, made + 1]), order.pop(0)
        try:
            footage = Footage(clips[index], cover=_COVER, crop=crop)
            first = int(random.integers(max(footage.count - _RUN, 0) + 1))
            run = footage.frames(range(first, min(first + _RUN, footage.count)))
        except InputError as error:
            _log.warning("Skipping a clip. %s", error)
            continue
        order.append(index)
        for _ in range(min(each, count - made)):
            yield task.lesson(random, partial(cut_shot, random, run))
            made += 1
