"""What the shared networks learn from: short runs of frames, coded with the networks so far."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from experiments.assets.predictive import entropy
from jaxnerv.methods.predictive import cleanup
from jaxnerv.methods.predictive.contexts import PLANES, TURNS
from jaxnerv.methods.predictive.frame_encoder import Lesson
from jaxnerv.methods.predictive.lookahead import Lookahead
from jaxnerv.methods.predictive.segment_encoder import SegmentEncoder
from jaxnerv.methods.predictive.shared import Shared
from jaxnerv.methods.predictive.steps import spread, step_size
from jaxnerv.video.pixels import resize
from jaxnerv.video.source import VideoSource

_FRAMES = 17
_WORTHS = np.log([5e-6, 7e-4])  # from about 25 to about 45 dB
_USUAL_BPP = 0.065  # runs that take more give a smaller share of their symbols


class Examples(NamedTuple):
    tiles: list[entropy.Tiles]
    flags: list[list[entropy.Flags]]
    """By plane and turn."""
    inputs: list[np.ndarray]
    errors: list[np.ndarray]
    """The clean-up's, frame by frame."""


def draw_runs(
    video: VideoSource, size: tuple[int, int], random: np.random.Generator
) -> list[np.ndarray]:
    """One at the clip's own scale, and of a large clip two shrunken ones, which are cleaner."""
    count, most = video.listed_count(), min(video.width / size[0], video.height / size[1])
    scales = [min(most, 1), *(most ** random.uniform(0.4, 1, 2 * (most > 1.3)))]
    runs = []
    for scale in scales:
        stride = 1 + int(count > 2 * _FRAMES and random.random() < 0.4)
        first = random.integers(max(count - (_FRAMES - 1) * stride, 1))
        shown = round(video.width / scale), round(video.height / scale)
        x, y = (np.subtract(shown, size) * random.beta(2, 2, 2)).astype(int)
        frames = video.frames_at(range(first, count, stride)[:_FRAMES])
        runs.append(
            np.stack([resize(z, shown)[y : y + size[1], x : x + size[0]].copy() for z in frames])
        )
    return runs


def collect(
    shared: Shared, runs: Sequence[np.ndarray], count: int, random: np.random.Generator
) -> Examples:
    """Codes so many runs, each reversed, mirrored and recoloured by chance, at any quality."""
    tiles: list[list[Any]] = [[] for _ in range(PLANES)]
    flags: list[list[Any]] = [[] for _ in range(PLANES)]
    inputs, errors = [], []
    for index in np.resize(random.permutation(len(runs)), count).tolist():
        frames = runs[index][:: random.choice([-1, 1]), :, :: random.choice([-1, 1])]
        frames = frames[..., random.permutation(3)] if random.random() < 0.3 else frames
        worth, lessons = float(np.exp(random.uniform(*_WORTHS))), list[Lesson]()
        lookahead = Lookahead(np.ascontiguousarray(frames), worth, lambda: None)
        size = SegmentEncoder(shared, lookahead, lambda: None, lessons.append).encode(worth).size
        share = min(_USUAL_BPP * frames[..., 0].size / 8 / size, 1) ** 0.7
        for lesson in lessons:
            for context, plane in ((x, y) for x in lesson.contexts for y in range(PLANES)):
                if len(context.flagged(plane)):
                    some_tiles, some_flags = entropy.examples_of(context, plane, share, random)
                    tiles[plane].append(some_tiles)
                    flags[plane].append(some_flags)
            features, error = _for_cleanup(
                lesson._replace(contexts=[]), lesson.contexts[0].references
            )
            inputs.append(np.array(features))
            errors.append(np.array(error))
    by_turn = [[_joined([x[turn] for x in plane]) for turn in range(TURNS)] for plane in flags]
    return Examples(list(map(_joined, tiles)), by_turn, inputs, errors)


@jax.jit
def _for_cleanup(lesson: Lesson, references: jax.Array) -> tuple[jax.Array, jax.Array]:
    _, planes, remainder, prediction, zones, target = lesson
    inputs = cleanup.features(
        planes.astype(jnp.int32), remainder, prediction[3], jnp.asarray(zones), references
    )
    steps = step_size(spread(jnp.asarray(zones), inputs.shape[:2], 2))[..., None]
    errors = rearrange(target - planes, "c (h y) (w x) -> h w (c y x)", y=2, x=2) * (2048 / steps)
    return inputs.astype(jnp.int16), jnp.rint(errors).clip(-30000, 30000).astype(jnp.int16)


def _joined(parts: list[Any]) -> Any:
    """Contiguous, or each draw from them would copy the whole."""
    columns = zip(*parts, strict=True)
    return type(parts[0])(*(np.ascontiguousarray(np.concatenate(x)) for x in columns))
