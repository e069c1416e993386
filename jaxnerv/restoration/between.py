"""The evidence for interpolation: two frames, each moved to a time between them in several ways."""

import numpy as np
from jax import Array

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.motion import CELL
from jaxnerv.layers.overlapped import SUBPIXELS
from jaxnerv.methods.predictive import lookahead
from jaxnerv.methods.predictive.flow import Flow, looked_up
from jaxnerv.methods.predictive.planes import UNIT
from jaxnerv.restoration.evidence import Evidence, moved, notes_of, unmoved
from jaxnerv.restoration.scene import Scene, median_of_nine

FACTS = 4
_SPAN = CELL * SUBPIXELS
_SCALE = 10.0 * UNIT
_BEND = 0.9  # of the measured acceleration, the share that is trusted


def has_cut(scene: Scene, first: int) -> bool:
    """Whether another scene begins with the frame after this one."""

    def drawn(x: int) -> float:
        return lookahead.cut_bits(scene.flow(x, x - 1).errors) if 0 < x < len(scene) else np.inf

    def find() -> bool:
        alone, calmer = (
            lookahead.cut_bits(scene.contrast(first + 1)),
            min(drawn(first), drawn(first + 2)),
        )
        return lookahead.is_cut(drawn(first + 1), alone, calmer=calmer)

    return scene.kept("cut", (first,), find)


def for_interpolating(scene: Scene, place: float) -> Evidence:
    first, share = int(place), float(place % 1)
    ends, times = (first, first + 1), (-share, 1 - share)
    flows = scene.flow(*ends), scene.flow(*ends[::-1])
    forward, backward = _carried(flows[0], share), -_carried(flows[1], 1 - share)
    broad = _broadly((forward + backward) / 2)
    bend = _BEND * share * (1 - share) / 2 * _acceleration(scene, first, broad, share)
    views, notes = [], []
    for velocity in (forward, backward, broad):
        # Where neighbouring cells draw apart, something is uncovered, which only one frame shows.
        spreading = np.tanh(_divergence(velocity) / _SPAN)
        for end, time, flow in zip(ends, times, flows, strict=True):
            vectors = np.rint(time * velocity + bend).astype(np.int32)
            views.append(moved(scene.planes(end), vectors))
            # The motion that the frame itself has there should be this one.
            apart = np.sign(time) * looked_up(flow.vectors, vectors) + velocity
            doubt = np.log1p(np.hypot(apart[..., 0], apart[..., 1]) / SUBPIXELS) / 2
            matched = np.log(looked_up(flow.errors, vectors) / (CELL * _SCALE) ** 2 + 0.01) / 3
            nearness = np.where(_is_inside(vectors), 1 - abs(time), -1)
            notes.append([1, nearness, np.sign(time) * spreading, doubt, matched])
    views += [unmoved(scene.planes(end)) for end in ends]  # captions and logos stand still
    speed = np.log1p(np.hypot(broad[..., 0], broad[..., 1]) / SUBPIXELS) / 2
    notes += [[1, 1 - abs(time), 0, speed, 2] for time in times]
    views, notes = [_blend(views[:4], share), *views], [[1, 2, 0, speed], *notes]
    errors = np.log(np.quantile(flows[0].errors, (0.5, 0.9)) / (CELL * _SCALE) ** 2 + 0.01) / 3
    facts = np.array([4 * share * (1 - share), speed.mean(), *errors], np.float32)
    return Evidence(views, notes_of(notes, forward.shape[:2]), facts, np.float32(_SCALE))


@quick_jit
def _blend(views: list[Array], share: float) -> Array:
    mean = ((1 - share) * (views[0] + views[2]) + share * (views[1] + views[3])) / 2
    return mean.round().astype(views[0].dtype)


def _carried(flow: Flow, share: float) -> np.ndarray:
    """The vectors where their cells are after a share of the way. The best match is in front."""
    rows, columns = flow.errors.shape
    found = flow.vectors
    for _ in range(2):  # for the places at which no cell arrives
        found = looked_up(flow.vectors, np.rint(-share * found).astype(np.int32))
    ends = np.indices((rows, columns)) + np.moveaxis(np.rint(share * flow.vectors / _SPAN), -1, 0)
    y, x = ends.astype(int).reshape(2, -1)
    order = np.argsort(flow.errors, None, kind="stable")
    order = order[(y[order] >= 0) & (y[order] < rows) & (x[order] >= 0) & (x[order] < columns)]
    places, firsts = np.unique(y[order] * columns + x[order], return_index=True)
    found.reshape(-1, 2)[places] = flow.vectors.reshape(-1, 2)[order[firsts]]
    return median_of_nine(found)


def _broadly(vectors: np.ndarray) -> np.ndarray:
    """Medians over about 9×9 cells."""
    coarse = median_of_nine(median_of_nine(median_of_nine(vectors)[::2, ::2]))
    return coarse.repeat(2, 0).repeat(2, 1)[: len(vectors), : vectors.shape[1]]


def _acceleration(scene: Scene, first: int, velocity: np.ndarray, share: float) -> np.ndarray:
    """From the frames before and after the two. It is zero where those tell different stories."""
    found = []
    for end, time in ((first, -share), (first + 1, 1 - share)):
        if 0 < end < len(scene) - 1 and not (has_cut(scene, end - 1) or has_cut(scene, end)):
            change = scene.flow(end, end - 1).vectors + scene.flow(end, end + 1).vectors
            found.append(_broadly(looked_up(change, np.rint(time * velocity).astype(np.int32))))
    return sum(found, np.zeros_like(velocity)) / 2


def _divergence(vectors: np.ndarray) -> np.ndarray:
    x = np.pad(vectors, [(1, 1), (1, 1), (0, 0)], "edge")
    return x[2:, 1:-1, 0] - x[:-2, 1:-1, 0] + x[1:-1, 2:, 1] - x[1:-1, :-2, 1]


def _is_inside(vectors: np.ndarray) -> np.ndarray:
    ends = np.moveaxis(np.indices(vectors.shape[:2]), 0, -1) + vectors / _SPAN + 0.5
    return ((ends > 0) & (ends < vectors.shape[:2])).all(-1)
