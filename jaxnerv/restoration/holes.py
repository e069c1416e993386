"""The evidence for inpainting: what near and far frames show of a frame's holes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.layers.motion import CELL
from jaxnerv.layers.overlapped import SUBPIXELS
from jaxnerv.methods.predictive.flow import Flow
from jaxnerv.methods.predictive.planes import UNIT, block_sums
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

    def clear(self, index: int) -> np.ndarray:
        """The squares of which nothing is hidden."""

        def find() -> np.ndarray:
            hole = self.holes[index]
            return ~_any_in(np.pad(hole, [(0, -x % CELL) for x in hole.shape], "edge"), _SIDE)

        return self.kept("clear", (index,), find)

    def shown(self, index: int, vectors: np.ndarray) -> np.ndarray:
        """The squares that these vectors take from clear ones of a frame, and not from outside."""
        clear = np.pad(self.clear(index), 1)
        clear = clear[:-1, :-1] & clear[1:, :-1] & clear[:-1, 1:] & clear[1:, 1:]
        moves = (vectors // (_SIDE * SUBPIXELS)).repeat(2, 0).repeat(2, 1)
        y = (np.arange(len(moves))[:, None] + moves[..., 0] + 1).clip(0, len(clear) - 1)
        x = (np.arange(moves.shape[1]) + moves[..., 1] + 1).clip(0, clear.shape[1] - 1)
        return clear[y, x]

    def _completed(self, found: Flow, source: int, target: int) -> Flow:
        vectors = found.vectors
        is_known = ~_grown(_any_in(~(self.clear(source) & self.shown(target, vectors)), 2))
        is_known &= found.errors < self.contrast(source)
        planes = push_pull(np.moveaxis(vectors, -1, 0).astype(np.float32), is_known)
        return found._replace(vectors=np.rint(np.moveaxis(planes, 0, -1)).astype(np.int32))


def for_inpainting(scene: HoleScene, index: int) -> Evidence:
    wanted = (index + way * x for x in DISTANCES for way in (-1, 1))
    others = dict.fromkeys(min(max(x, 0), len(scene) - 1) for x in wanted)
    own, clear = unmoved(scene.planes(index)), scene.clear(index)
    depth, seen = np.zeros(clear.shape, np.float32), clear
    for _ in range(_DEEPEST):
        depth, seen = depth + ~seen, _grown(seen)
    depth = np.log1p(depth)
    views, notes = [own], [[1, -1, 0, 0, depth]]
    for other in (x for x in others if x != index):
        vectors = scene.flow(index, other).vectors
        view, shown = moved(scene.planes(other), vectors), scene.shown(other, vectors)
        # How the view differs around a hole says how to shade it, and how far to trust it.
        misses = push_pull(np.asarray(_misses(own, view)), clear & shown)
        views.append(_shaded(own, view, misses[:3] * ~clear, shown))
        doubt = np.log(misses[3] / _SCALE**2 + 0.01) / 2
        notes.append([1, np.log2(abs(other - index)) / 2, 2.0 * shown - 1, doubt, depth])
    missing = 1 + 2 * len(DISTANCES) - len(views)
    cells = (len(clear) // 2, clear.shape[1] // 2)
    facts = np.ones(1, np.float32)
    views, notes = views + [own] * missing, notes + [[]] * missing
    return Evidence(views, notes_of(notes, cells), facts, np.float32(_SCALE))


@jax.jit
def _misses(own: Array, view: Array) -> Array:
    """For each square, the mean difference in each plane, and the mean squared one."""
    apart = fence((own - view).astype(jnp.float32))
    planes = fence(jnp.concatenate([apart, (apart[:1] ** 2 + apart[1:2] ** 2 + apart[2:] ** 2)]))
    return (
        block_sums(fence(planes[:, 0] + planes[:, 1] + planes[:, 2] + planes[:, 3]), 2) / _SIDE**2
    )


@jax.jit
def _shaded(own: Array, view: Array, shade: Array, shown: Array) -> Array:
    maps = doubled(jnp.concatenate([shade, shown[None]]))[:, None]
    return jnp.rint(own + maps[3] * (view + maps[:3] - own)).astype(jnp.int16)


def _any_in(flags: np.ndarray, side: int) -> np.ndarray:
    rows = np.logical_or.reduce([flags[k::side] for k in range(side)])
    return np.logical_or.reduce([rows[:, k::side] for k in range(side)])


def _grown(flags: np.ndarray) -> np.ndarray:
    x = np.pad(flags, 1)
    x = x[:-2] | x[1:-1] | x[2:]
    return x[:, :-2] | x[:, 1:-1] | x[:, 2:]
