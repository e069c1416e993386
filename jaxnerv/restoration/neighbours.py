"""The evidence for denoising and upscaling: a frame, and its neighbours moved onto it."""

from typing import Any

import numpy as np

from jaxnerv.layers.overlapped import SUBPIXELS
from jaxnerv.methods.predictive.planes import UNIT
from jaxnerv.restoration import noise
from jaxnerv.restoration.evidence import Evidence, moved, notes_of, unmoved
from jaxnerv.restoration.scene import Scene

DENOISING_VIEWS, UPSCALING_VIEWS = 7, 5
_UPSCALING_SCALE = 6.0 * UNIT
_LEAST_LEVEL = 1.5
# A vector's fraction of a pixel says how a view's aliasing differs from the frame's own.
_TURNS = np.cos(np.arange(SUBPIXELS) * 2 * np.pi / SUBPIXELS)


class NoisyScene(Scene):
    """Specks are taken out first, since moving a frame would smear them."""

    def picture(self, index: int) -> np.ndarray:
        return noise.without_specks(self.frames[index])


def for_denoising(scene: Scene, index: int) -> Evidence:
    evidence = _around(scene, index, DENOISING_VIEWS)
    level = noise.level(spectrum_of(evidence))
    return evidence._replace(scale=np.float32(UNIT * np.hypot(level, _LEAST_LEVEL)))


def for_upscaling(scene: Scene, index: int) -> Evidence:
    return _around(scene, index, UPSCALING_VIEWS)


def spectrum_of(evidence: Evidence) -> np.ndarray:
    """What `noise.measure` found, of which the facts are logarithms."""
    return np.exp(2 * evidence.facts).reshape(4, 2, 4) - 0.5


def _around(scene: Scene, index: int, count: int) -> Evidence:
    """Of the `count` nearest frames, which near an end of the video are all on one side."""
    others = sorted(range(len(scene)), key=lambda x: abs(x - index))[1:count]
    own = unmoved(scene.planes(index))
    views = [own]
    notes: list[list[Any]] = [[1, 0, 1, 1, 1]]
    for other in others:
        vectors = scene.flow(index, other).vectors
        views.append(moved(scene.planes(other), vectors))
        turns = _TURNS[vectors % SUBPIXELS]
        notes.append([1, abs(other - index) / 3, turns[..., 0], turns[..., 1]])
    measured = noise.measure(np.asarray(own), [np.asarray(x) for x in views[1:3]])
    missing, cells = count - len(views), (own.shape[2] // 4, own.shape[3] // 4)
    views, notes = views + [own] * missing, notes + [[]] * missing
    facts = np.log(measured + 0.5).ravel().astype(np.float32) / 2
    scale = np.float32(_UPSCALING_SCALE)
    return Evidence(views, notes_of(notes, cells), facts, scale)
