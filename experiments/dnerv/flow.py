"""The variant of DNeRV's section 9.4, whose second stream embeds motion and not differences."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxnerv.layers.motion import CELL
from jaxnerv.layers.overlapped import SUBPIXELS
from jaxnerv.models import DNeRVConfig
from jaxnerv.restoration.scene import Scene


@dataclasses.dataclass(frozen=True, kw_only=True)
class FlowDNeRVConfig(DNeRVConfig):
    """The paper finds the motion by Farnebäck's method, and this by the default codec's search."""

    name = "dnerv-flow"

    def inputs(self, frames: Any) -> dict[str, Any]:
        """Each frame, and how many cells away its pixels lie in the one before and the next."""
        pixels = frames if frames.dtype == np.uint8 else np.rint(255 * frames).astype(np.uint8)
        scene, (count, height, width, _) = Scene(pixels), frames.shape
        flow = np.zeros((count, height, width, 4), np.float32)
        for index in range(count):
            scene.forget_before(index - 1)
            for channel, other in ((0, index - 1), (2, index + 1)):
                if 0 <= other < count:
                    vectors = scene.flow(index, other).vectors.repeat(CELL, 0).repeat(CELL, 1)
                    flow[index, ..., channel : channel + 2] = vectors[:height, :width]
        return {"frame": frames, "flow": flow / np.float32(SUBPIXELS * CELL)}

    def example_inputs(self, frames: int = 1) -> Any:
        shape = frames, *self.size[::-1]
        return {k: np.broadcast_to(np.float32(0), (*shape, x)) for k, x in _CHANNELS.items()}

    def change(self, streams: dict[str, Array]) -> Array:
        return streams["flow"]


_CHANNELS = {"frame": 3, "flow": 4}
