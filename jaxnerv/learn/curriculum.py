"""MetaNeRV's temporal guidance: clips start at one frame and grow to their full length."""

import jax
import numpy as np

from jaxnerv.learn.fitting import Clip


def visible_frames(step: int, *, frames: int, ramp: int) -> int:
    """The frames shown at a zero-based outer step. `ramp` = `frames` is the paper's schedule."""
    return min(1 + step * frames // ramp, frames)


def first_frames(clip: Clip, visible: int, *, buckets: int) -> Clip:
    """The clip's opening frames, at their own times.

    Each new length would compile again, so the clip is cut to the shortest of `buckets` lengths
    (whole, half, quarter...) that holds them, and the frames left over get no weight.
    """
    lengths = [-(-len(clip.weights) // 2**halvings) for halvings in range(buckets)]
    length = min(x for x in lengths if x >= visible)
    cut = jax.tree.map(lambda x: x[:length], clip)
    return cut._replace(weights=cut.weights * (np.arange(length) < visible))
