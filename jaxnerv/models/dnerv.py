"""DNeRV (Zhao et al., 2023): HNeRV with a second stream, which embeds differences of frames."""

import dataclasses
import math
from typing import Any, Literal, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnerv.errors import InputError
from jaxnerv.layers.activations import gelu
from jaxnerv.layers.convnext import ConvNeXt
from jaxnerv.layers.linear import Conv
from jaxnerv.layers.upsampling import Upsample, shuffle
from jaxnerv.models.contract import Head, Representation, Size
from jaxnerv.models.hnerv import HybridConfig, growing_sides, hybrid_widths, reduced_widths
from jaxnerv.models.sizing import fit_budget, pick_embedding
from jaxnerv.models.stages import onto_canvas, shrink, up_patches

Differences = Literal["backward", "forward", "central", "both", "second_order"]
Streams = dict[str, Array]

_DIFFERENCE_SHARE = 0.25  # of a solved model's values, at most


@dataclasses.dataclass(frozen=True, kw_only=True)
class DNeRVConfig(HybridConfig):
    """DNeRV (Zhao et al., 2023) adds to HNeRV an embedding of the differences between frames.

    Its encoders are the paper's equation 4, and its fusion is equation 5. The options are those of
    tables 3 and 4.

    Examples:
        >>> models.PRESETS["dnerv-0.35m"].difference_values(frames=132)
        844800
    """

    name = "dnerv"
    pixel_cost = 4.0

    difference_strides: tuple[int, ...]
    """They set the size of the difference embedding."""
    difference_width: int = 2
    """Channels of the difference embedding."""
    differences: Differences = "both"
    """Which differences are embedded, as in table 4."""
    fusion: Literal["sum", "conv", "ccu"] = "ccu"
    """How the two streams join, as in table 3. `ccu` is the paper's gated unit."""
    fusion_stage: int = 3
    """How many of the decoder's stages come before the streams join."""
    fusion_side: int = 3
    """The kernels of the fusion."""
    variant: Literal["paper", "released"] = "paper"
    """The released code enlarges the differences, and makes colours, with 3×3 kernels, not 1×1."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fusion_stage > len(self.strides) or self.fusion_side % 2 == 0:
            raise InputError(f"dnerv: fuse by stage {len(self.strides)}, with an odd kernel.")
        if math.prod(self.difference_strides) % self.fusion_scale:
            raise InputError(
                f"dnerv: the product of difference_strides must be a multiple of "
                f"{self.fusion_scale}, the enlargement after stage {self.fusion_stage}."
            )

    @property
    def fusion_scale(self) -> int:
        """How much smaller than the frame the maps are where the streams join."""
        return math.prod(self.strides[self.fusion_stage :])

    def difference_values(self, frames: int) -> int:
        """The stored values that the paper's sizes leave out."""
        cells = shrink(self.canvas, math.prod(self.difference_strides))
        return frames * math.prod(cells) * self.difference_width

    def build(self) -> "DNeRV":
        return DNeRV(self)

    def inputs(self, frames: Any) -> Streams:
        """Each frame with its neighbours. A missing one is the frame itself."""
        at = np.arange(len(frames))
        before, after = np.maximum(at - 1, 0), np.minimum(at + 1, at[-1])
        return {"before": frames[before], "frame": frames, "after": frames[after]}

    def change(self, streams: Streams) -> Array:
        """What the second stream embeds, from the `inputs` as floats."""
        return frame_differences(**streams, kind=self.differences)

    def example_inputs(self, frames: int = 1) -> Any:
        black = np.broadcast_to(np.float32(0), (frames, *self.size[::-1], 3))
        return dict.fromkeys(("before", "frame", "after"), black)

    @classmethod
    def solve(cls, *, size: Size, params: int, frames: int = 1, **options: Any) -> Self:
        fixed = pick_embedding(size, params=params, frames=frames) | options
        strides = fixed["strides"]
        fixed.setdefault("fusion_stage", max(len(strides) - 2, 1))
        # The finest embedding that the share allows: about the paper's, for its 3M model.
        scale = math.prod(strides[fixed["fusion_stage"] :])
        least = math.sqrt(2 * frames * math.prod(size) / (_DIFFERENCE_SHARE * params))
        factor = scale * math.ceil(max(min(least, max(size)), 4) / scale)
        in_two = factor % 4 == 0 and factor > 4
        fixed.setdefault("difference_strides", (4, factor // 4) if in_two else (factor,))

        def make(width: int, fine: int) -> Any:
            return cls(size=size, **hybrid_widths(width, fine, len(strides)) | fixed)

        return fit_budget(make, params=params, frames=frames)


def frame_differences(before: Array, frame: Array, after: Array, kind: Differences) -> Array:
    """The inputs of table 4, joined along the channels."""
    backward, forward = frame - before, after - frame
    parts = {
        "backward": [backward],
        "forward": [forward],
        "central": [(backward + forward) / 2],
        "both": [backward, forward],
        "second_order": [backward, forward, forward - backward],
    }
    return jnp.concatenate(parts[kind], -1)


class Encoder(nn.Module):
    """Equation 4."""

    config: DNeRVConfig

    @nn.compact
    def __call__(self, inputs: Streams) -> Streams:
        config = self.config

        def embed(name: str, maps: Array, strides: tuple[int, ...], width: int) -> Array:
            widths = (config.encoder_width,) * len(strides)
            features = ConvNeXt(strides, widths, norm_first=False, name=name)(maps)
            return Conv(width, 1, name=f"{name}_embedding")(features)

        factor = math.prod(config.difference_strides)
        columns, rows = shrink(config.canvas, factor)
        frames = {k: onto_canvas(x, (columns * factor, rows * factor)) for k, x in inputs.items()}
        change = config.change(frames)
        frame = onto_canvas(inputs["frame"], config.canvas)
        return {
            "content": embed("content", frame, config.strides, config.embedding_width),
            "difference": embed(
                "difference", change, config.difference_strides, config.difference_width
            ),
        }


class Fusion(nn.Module):
    """Equation 5: enlarges the difference embedding and merges it into the content's features."""

    config: DNeRVConfig

    @nn.compact
    def __call__(self, content: Array, difference: Array) -> Array:
        config, (_, rows, columns, width) = self.config, content.shape
        stride, side = math.prod(config.difference_strides) // config.fusion_scale, 1
        if config.variant == "released":
            difference, side = Conv(width, 1, name="widen")(difference), 3
        change = shuffle(gelu(Upsample(width, stride, side=side, name="enlarge")(difference)))
        change = change[:, :rows, :columns]
        if config.fusion == "sum":
            return content + change
        if config.fusion == "conv":
            return Conv(width, config.fusion_side, name="conv")(content) + change
        # The four convolutions of the collaborative content unit, as one.
        gates = Conv(2 * width, config.fusion_side, name="gates")
        candidate, gate = jnp.split(gates(jnp.concatenate([content, change], -1)), 2, -1)
        gate = jax.nn.sigmoid(gate)
        return gate * jnp.tanh(candidate) + (1 - gate) * content


class DNeRV(Representation):
    """Its codes are a "content" and a "difference" embedding of each frame."""

    config: DNeRVConfig

    def setup(self) -> None:
        self.encoder = Encoder(self.config)

    def encode(self, inputs: Streams) -> Streams:
        return self.encoder(inputs)

    @nn.compact
    def heads(self, codes: Streams) -> tuple[Head, ...]:
        config = self.config
        features = Conv(config.seed_width, 1, name="seed")(codes["content"])
        for stage, side in enumerate(config.sides):
            features = shuffle(up_patches(config, stage, features, side=side))
            if stage + 1 == config.fusion_stage:
                features = Fusion(config, name="fusion")(features, codes["difference"])
        head = Conv(3, 3 if config.variant == "released" else 1, name="head")
        return (config.cropped(jax.nn.sigmoid(head(features))),)


def _bunny(seed_width: int) -> DNeRVConfig:
    """Table 8."""
    return DNeRVConfig(
        size=(1280, 640),
        strides=(5, 4, 4, 2, 2),
        sides=growing_sides(5),
        seed_width=seed_width,
        widths=reduced_widths(seed_width, 5, floor=1, rounded=math.floor),
        difference_strides=(2, 2, 2, 2),
        variant="released",
    )


def _uvg(seed_width: int, **shape: Any) -> DNeRVConfig:
    """Tables 7 and 8."""
    wide: Any = {"size": (1920, 960), "strides": (5, 4, 4, 3, 2), "difference_strides": (4, 3, 2)}
    return dataclasses.replace(_bunny(seed_width), fusion_side=1, **wide | shape)


PRESETS = {
    **{
        f"dnerv-{size}": _bunny(width)
        for size, width in {"0.35m": 32, "0.75m": 48, "1.5m": 68, "3m": 95}.items()
    },
    "dnerv-uvg": _uvg(92),
    "dnerv-uvg-480": _uvg(
        110, size=(960, 480), strides=(5, 4, 3, 2, 2), difference_strides=(3, 2, 2)
    ),
    # The released code's 3×3 enlargement of these coarse differences would triple the sizes.
    **{
        f"dnerv-uvg-coarse-{size}": _uvg(width, difference_strides=(4, 4, 3, 2), variant="paper")
        for size, width in {"1.58m": 68, "3m": 92}.items()
    },
}
