"""The evidence for inpainting: what near and far frames show of a frame's holes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL
from jaxnerv.layers.overlapped import SUBPIXELS
from jaxnerv.methods.predictive.flow import Flow
from jaxnerv.methods.predictive.planes import UNIT, block_sums
from jaxnerv.restoration.bridges import WAYS, bridge
from jaxnerv.restoration.evidence import Evidence, moved, notes_of, unmoved
from jaxnerv.restoration.network import doubled
from jaxnerv.restoration.scene import Scene
from jaxnerv.restoration.smooth_fill import fill_hidden, push_pull

DISTANCES = (1, 2, 4, 8, 16)
_SCALE = 16.0 * UNIT
_SIDE = CELL // 2  # what is hidden is tracked in squares of this side
_DEEPEST = 12


class HoleScene(Scene):
    """Its frames are smoothly filled, and the motion in their holes is that of the surround."""

    def picture(self, index: int) -> np.ndarray:
        return fill_hidden(self.frames[index][None], ~self.holes[index][None])[0]

    def depth(self, index: int) -> np.ndarray:
        return self.kept("depth", (index,), lambda: depth_of(self.holes[index]))

    def depth_at(self, index: int, vectors: np.ndarray) -> np.ndarray:
        """The depths that these vectors take each square from. Outside the frame is deepest."""
        depth = np.pad(self.depth(index), (1, 2), constant_values=_DEEPEST)
        moves = np.moveaxis(vectors, -1, 0).repeat(2, 1).repeat(2, 2) / np.float32(
            _SIDE * SUBPIXELS
        )
        places = np.indices(moves.shape[1:], np.float32) + moves + 1
        places = places.clip(0, np.reshape(depth.shape, (2, 1, 1)).astype(np.float32) - 2)
        (y, x), (down, right) = places.astype(np.int32), places % 1
        above, below = ((1 - right) * depth[y + k, x] + right * depth[y + k, x + 1] for k in (0, 1))
        return above + down * (below - above)

    def _find(self, source: int, target: int) -> Flow:
        """Far motion is only chained. Searching again costs half as much again, for 0.03 dB."""
        if abs(target - source) == 1:
            return super()._find(source, target)
        vectors = self._guess(source, target)
        return Flow(vectors, np.full(vectors.shape[:2], np.nan, np.float32))

    def _completed(self, found: Flow, source: int, target: int) -> Flow:
        vectors = found.vectors
        is_hidden = self.depth(source) + self.depth_at(target, vectors) > 0
        is_known = ~_grown(_count_in(is_hidden, 2) > 0)
        is_known &= found.errors < self.contrast(source)
        planes = push_pull(np.moveaxis(vectors, -1, 0).astype(np.float32), is_known)
        return found._replace(vectors=np.rint(np.moveaxis(planes, 0, -1)).astype(np.int32))


def depth_of(hole: np.ndarray) -> np.ndarray:
    """How many squares deep each square is hidden. On a hole's edge, that is a fraction."""
    hole = np.pad(hole, [(0, -x % CELL) for x in hole.shape], "edge")
    depth = _count_in(hole, _SIDE) / np.float32(_SIDE**2)
    seen = depth < 1
    for _ in range(_DEEPEST):
        seen = _grown(seen)
        depth += ~seen
    return depth


def for_inpainting(scene: HoleScene, index: int) -> Evidence:
    wanted = (index + way * x for x in DISTANCES for way in (-1, 1))
    others = dict.fromkeys(min(max(x, 0), len(scene) - 1) for x in wanted)
    own, depth = unmoved(scene.planes(index)), scene.depth(index)
    clear, deep = depth == 0, np.log1p(2 * depth)
    views, notes = _bridged(own, clear)
    views, notes = [own, *views], [[1, -1, deep, 0, deep], *notes]
    for other in (x for x in others if x != index):
        vectors = scene.flow(index, other).vectors
        view, sunk = moved(scene.planes(other), vectors), scene.depth_at(other, vectors)
        # How the view differs around a hole says how to shade it, and how far to trust it.
        misses = push_pull(np.asarray(_misses(own, view)), clear & (sunk == 0))
        views.append(_shaded(view, misses[:3] * ~clear))
        doubt = np.log(misses[3] / _SCALE**2 + 0.01) / 2
        notes.append([1, np.log2(abs(other - index)) / 2, np.log1p(2 * sunk), doubt, deep])
    missing = 1 + len(WAYS) + 2 * len(DISTANCES) - len(views)
    cells = (len(clear) // 2, clear.shape[1] // 2)
    facts = np.ones(1, np.float32)
    views, notes = views + [own] * missing, notes + [[]] * missing
    return Evidence(views, notes_of(notes, cells), facts, np.float32(_SCALE))


def _bridged(own: Array, clear: np.ndarray) -> tuple[list[Array], list[list[Any]]]:
    """A view and its notes for each way across the holes."""
    means, views, notes = np.asarray(_means(own)), [], []
    for index, way in enumerate(WAYS):
        found, maps = bridge(means, clear, way), np.zeros((6, *clear.shape), np.float32)
        rough, apart = (np.log(x / _SCALE**2 + 0.01) / 2 for x in (found.roughness, found.mismatch))
        maps[:3] = means
        maps[:, ~clear] = [*found.values, np.log1p(2 * found.distance), rough, apart]
        views.append(_replaced(own, maps[:3], ~clear))
        notes.append([1, -2 - min(index, 2) / 2, *maps[3:]])
    return views, notes


@quick_jit
def _means(view: Array) -> Array:
    return block_sums(fence(view.astype(jnp.float32).sum(1)), 2) / _SIDE**2


@quick_jit
def _replaced(own: Array, means: Array, hidden: Array) -> Array:
    maps = doubled(jnp.concatenate([means, hidden[None]]))[:, None]
    return jnp.rint(own + maps[3] * (maps[:3] - own)).astype(jnp.int16)


@quick_jit
def _misses(own: Array, view: Array) -> Array:
    """For each square, the mean difference in each plane, and the mean squared one."""
    apart = fence((own - view).astype(jnp.float32))
    planes = fence(jnp.concatenate([apart, (apart[:1] ** 2 + apart[1:2] ** 2 + apart[2:] ** 2)]))
    return (
        block_sums(fence(planes[:, 0] + planes[:, 1] + planes[:, 2] + planes[:, 3]), 2) / _SIDE**2
    )


@quick_jit
def _shaded(view: Array, shade: Array) -> Array:
    return jnp.rint(view + doubled(shade)[:, None]).astype(jnp.int16)


def _count_in(flags: np.ndarray, side: int) -> np.ndarray:
    rows = np.add.reduce([flags[k::side] for k in range(side)], dtype=np.uint8)
    return np.add.reduce([rows[:, k::side] for k in range(side)], dtype=np.uint8)


def _grown(flags: np.ndarray) -> np.ndarray:
    x = np.pad(flags, 1)
    x = x[:-2] | x[1:-1] | x[2:]
    return x[:, :-2] | x[:, 1:-1] | x[:, 2:]
