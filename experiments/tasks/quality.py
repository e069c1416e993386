"""A task's PSNR beside its peers', and beside its own with a part left out or added."""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from experiments.common.result_cache import ResultCache
from experiments.tasks.cases import CASES, Case
from jaxnerv.methods.predictive.flow import Flow
from jaxnerv.restoration import restorers
from jaxnerv.restoration.scene import Scene
from jaxnerv.restoration.starts import FORMAT, load_task_start, save_task_start

Row = dict[str, Any]
_FIND = Scene._find


def rows_of(
    task: str,
    clean: np.ndarray,
    cache: ResultCache,
    *,
    start: Path | None,
    parts: bool,
    only: tuple[str, ...],
) -> Iterator[Row]:
    """One for each case, or for each that `only` names."""
    checksum = load_task_start(task, start).checksum
    for case in CASES[task](clean):
        if only and case.name not in only:
            continue
        label, inputs = f"{task}, {case.name}", (case.given, case.truth)
        row = {"case": case.name} | cache.once(f"{label}, peers", inputs, partial(case.peers, case))
        for name, make in (_WAYS if parts else {"ours": _as_it_is}).items():
            measure = partial(_psnr, make, task, case, start)
            row[name] = cache.once(f"{label}, {name}", (*inputs, checksum), measure)
        yield row


def means(rows: list[Row]) -> list[Row]:
    """Over the clips, for each case."""
    found = []
    for case in dict.fromkeys(x["case"] for x in rows):
        own = [x for x in rows if x["case"] == case]
        names = [name for name, x in own[0].items() if isinstance(x, float)]
        found.append({"case": case} | {x: float(np.mean([y[x] for y in own])) for x in names})
    return found


def _psnr(make: Callable[..., np.ndarray], task: str, case: Case, start: Path | None) -> float:
    return case.psnr(make(task, case, start))


def _as_it_is(task: str, case: Case, start: Path | None) -> np.ndarray:
    return case.ours(task, start=start)


def _unaligned(task: str, case: Case, start: Path | None) -> np.ndarray:
    """The same network, which has not been trained without motion."""

    def still(*arguments: Any) -> Flow:
        found = _FIND(*arguments)
        return found._replace(vectors=0 * found.vectors)

    with mock.patch.object(Scene, "_find", still), mock.patch.object(restorers, "has_cut") as cut:
        cut.return_value = False
        return case.ours(task, start=start)


def _unlearned(task: str, case: Case, start: Path | None) -> np.ndarray:
    """With weights of zero, the network gives the mean of the views."""
    learned = load_task_start(task, start)
    blank = dataclasses.replace(learned, start=jax.tree.map(np.zeros_like, learned.start))
    with tempfile.TemporaryDirectory() as folder:
        save_task_start(Path(folder, FORMAT.file_name), blank)
        return case.ours(task, start=folder)


def _with_inner_steps(task: str, case: Case, start: Path | None) -> np.ndarray:
    return case.ours(task, start=start, inner_steps=True)


_WAYS = {
    "ours": _as_it_is,
    "without alignment": _unaligned,
    "without the start": _unlearned,
    "with inner steps": _with_inner_steps,
}
