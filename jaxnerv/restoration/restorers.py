"""From a run of frames to the frames that a task makes of it."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image

from jaxnerv.layers.cpu.compiling import quick_jit
from jaxnerv.layers.cpu.fusion import fence
from jaxnerv.methods.predictive.planes import to_frame
from jaxnerv.restoration import noise
from jaxnerv.restoration.between import has_cut
from jaxnerv.restoration.evidence import Evidence, enlarged, from_phases
from jaxnerv.restoration.neighbours import spectrum_of
from jaxnerv.restoration.network import CODE, Shape, Weights, correction
from jaxnerv.restoration.scene import Scene, ThoroughScene
from jaxnerv.restoration.starts import TaskStart
from jaxnerv.restoration.surround import Surround, halved, toned
from jaxnerv.restoration.table import TASKS
from jaxnerv.run.blas import one_blas_thread

# The levels between which the denoiser fades in: of fine noise, of any, and of what it removes.
_FINE, _COARSE, _PLAIN = (1.25, 1.55), (1.7, 2.3), (4.5, 6.0)


@functools.partial(quick_jit, static_argnames=("shape", "size"))
def restored(
    shape: Shape, weights: Weights, evidence: Evidence, code: Array, size: tuple[int, int]
) -> Array:
    """The uint8 frame, for a base of this (width, height)."""
    change = correction(shape, weights, jax.tree.map(lambda x: x[None], evidence), code)[0]
    if shape.paired:  # the network leans to the nearer frame, which would make a fade flicker
        change -= fence(change).mean((1, 2, 3), keepdims=True)
    base = enlarged(evidence.views[0]) if shape.zoom > 1 else evidence.views[0]
    planes = from_phases(fence(jnp.rint(base + change).clip(-8192, 8192).astype(jnp.int16)))
    return to_frame(fence(planes), (shape.zoom * size[0], shape.zoom * size[1]))


class Restoration:
    """A frame depends on those within `reach` of it alone, so a video may be cut anywhere."""

    def __init__(
        self,
        learned: TaskStart,
        *,
        code: np.ndarray | None = None,
        zoom: int = 2,
        surround: Surround | None = None,
    ) -> None:
        self._learned, self._task, self._zoom = learned, TASKS[learned.task], zoom
        self._surround = surround or Surround()
        self._code = np.zeros(CODE, np.float32) if code is None else code
        self.reach = self._task.reach
        self.levels: list[float] = []
        """Of the noise that was taken from each frame so far, in 8-bit levels and in any order."""
        self.identity = f"{learned.checksum} {self._code.tobytes().hex()} {zoom} {surround}"

    def __call__(
        self,
        frames: Sequence[np.ndarray] | np.ndarray,
        places: Sequence[float],
        holes: Sequence[np.ndarray] | np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        scene = self._scene(frames, holes)
        for place in places:
            scene.forget_before(math.floor(place) - self.reach)
            with one_blas_thread():
                frame = self._frame(scene, place)
            yield frame

    def _scene(self, frames: Any, holes: Any) -> Scene:
        return self._task.scene(frames, holes)

    def _frame(self, scene: Scene, place: float) -> np.ndarray:
        return self._restored(scene, self._task.evidence(scene, int(place)))

    def _restored(self, scene: Scene, evidence: Evidence) -> np.ndarray:
        shape, weights = self._learned.shape, self._learned.start.params
        size = scene.frames[0].shape[1::-1]
        return np.asarray(restored(shape, weights, evidence, self._code, size))


class Denoiser(Restoration):
    """The network may take fine texture for faint noise, so the frame's quiet cells must agree."""

    def _frame(self, scene: Scene, place: float) -> np.ndarray:
        given, evidence = scene.frames[int(place)], self._task.evidence(scene, int(place))
        made = self._restored(scene, evidence)
        removed = _distance(made, given)
        fine, coarse = (noise.level(spectrum_of(evidence), fine=x) for x in (True, False))
        signs = (fine, _FINE), (coarse, _COARSE), (removed, _PLAIN)
        share = max(np.interp(min(level, removed), fade, (0, 1)) for level, fade in signs)
        if share < 1:
            kept = scene.picture(int(place)).astype(np.float32)  # specks go in any case
            made = np.rint(kept + np.float32(share) * (made - kept)).astype(np.uint8)
            removed = _distance(made, given)
        self.levels.append(removed)
        return made


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    """The root of the mean square, over every third row."""
    change = first[::3].ravel() - second[::3].ravel().astype(np.float32)
    return math.sqrt(change @ change / len(change))


class Upscaler(Restoration):
    def _frame(self, scene: Scene, place: float) -> np.ndarray:
        height, width, _ = scene.frames[0].shape
        doubled = Image.fromarray(super()._frame(scene, place))
        size = self._zoom * width, self._zoom * height
        return np.asarray(doubled.resize(size, Image.Resampling.LANCZOS))


class Interpolator(Restoration):
    """Its places lie between frames."""

    def _scene(self, frames: Any, holes: Any) -> Scene:
        """Training, whose time goes on aligning, keeps the quicker search."""
        return ThoroughScene(frames)

    def _frame(self, scene: Scene, place: float) -> np.ndarray:
        if has_cut(scene, int(place)):
            return scene.frames[int(place)]
        return self._restored(scene, self._task.evidence(scene, place))


class Inpainter(Restoration):
    def __call__(
        self,
        frames: Sequence[np.ndarray] | np.ndarray,
        places: Sequence[float],
        holes: Sequence[np.ndarray] | np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        assert holes is not None
        near, wide, half = self._surround
        parts = super().__call__([x[near] for x in frames], places, [x[near] for x in holes])
        if half:
            small = [halved(x[wide]) for x in frames], [halved(x[wide]) for x in holes]
            halves = Inpainter(self._learned, code=self._code, surround=half)(
                small[0], places, small[1]
            )
        for place, part in zip(places, parts, strict=True):
            frame = frames[int(place)].copy()
            frame[near] = part
            if half:
                frame[wide] = toned(frame[wide], next(halves), holes[int(place)][wide])
            yield frame

    def _frame(self, scene: Scene, place: float) -> np.ndarray:
        frame, hole = scene.frames[int(place)], scene.holes[int(place)]
        if not hole.any():
            return frame
        return np.where(hole[..., None], super()._frame(scene, place), frame)


RESTORERS = {
    "denoise": Denoiser,
    "inpaint": Inpainter,
    "interpolate": Interpolator,
    "upscale": Upscaler,
}
