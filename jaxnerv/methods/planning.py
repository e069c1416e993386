"""Planning for the methods whose segment is one network of the model contract."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.fit.rendering import frame_of
from jaxnerv.format import limits
from jaxnerv.format.container import front_matter
from jaxnerv.format.header import Header, from_json, to_json
from jaxnerv.format.layout import header_for, layout_of, model_of, time_codes
from jaxnerv.learn.recipes import FROM_RANDOM, Recipe
from jaxnerv.methods.contract import Plan, Request
from jaxnerv.methods.costs import default_epochs
from jaxnerv.models.contract import ModelConfig, PyTree
from jaxnerv.models.table import config_class
from jaxnerv.video.source import VideoSource

_SEGMENT_FRAMES, _SEGMENT_BYTES = 150, 384 << 20
# What --bpp plans for; the quantiser then meets the target. Only training makes coarse steps pay.
_BITS_PER_VALUE, _BITS_WITHOUT_QAT = 3.2, 4.5
_VALUES_PER_ROOT_PIXEL = 55  # 150k for five seconds of 320x180


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkPlan(Plan):
    requires: ClassVar[tuple[str, ...]] = ()
    """The features of the format that its files need."""
    bytes_per_value: ClassVar[int] = 64
    """Of memory, while training."""
    trains_unasked: ClassVar[bool] = True

    config: ModelConfig
    request: Request
    recipe: Recipe = FROM_RANDOM

    @classmethod
    def of(cls, request: Request, config: ModelConfig, lengths: list[int], **own: Any) -> Self:
        """The plan for segments of these lengths, if it can work."""
        source, training = request.source, request.options.training
        if lengths[0] > getattr(config, "frames", math.inf):
            raise InputError(
                f"This model holds too few frames for {lengths[0]}. Lower --segment-frames."
            )
        header = draft_header(config, source, lengths, cls.requires)
        if training.fit_every > 1 and not header.codes:
            raise InputError(
                f"{config.name} has no encoder for the frames that --fit-every skips. "
                "Use a model with one, such as cnerv."
            )
        if request.device.platform == "cpu":
            inputs = sum(x.size for x in jax.tree.leaves(config.example_inputs())) * lengths[0]
            limits.require_memory(
                6 * layout_of(config).largest_array
                + cls.bytes_per_value * header.segment_values(lengths[0])
                + 2 * inputs,
                task=f"Training on {source.name}",
                remedy="Lower --params, or the frame size with --resize.",
            )
        cost = config.pixel_cost * math.prod(config.size)
        unasked = cls.trains_unasked * default_epochs(cost, lengths, request.device)
        epochs = training.epochs or (math.inf if training.seconds else unasked)
        return cls(
            header=header, epochs=epochs, frame_cost=cost, config=config, request=request, **own
        )

    def target_bytes(self, frames: int) -> float | None:
        """What --bpp leaves for a segment."""
        if (bpp := self.request.options.rate.bpp) is None:
            return None
        front = len(front_matter(self.header)) / len(self.header.timing)
        return (bpp * math.prod(self.config.size) / 8 - front) * frames

    def first_params(self, frames: np.ndarray, observe: Callable[[float], None]) -> PyTree:
        """What a trained encoder makes of a segment. None if there is none."""
        return None

    def identity(self) -> tuple[str, bytes]:
        return f"{self.config!r}, {self.recipe!r}", b""

    def rehearsal(self) -> Callable[[], np.ndarray]:
        layout = layout_of(self.config)
        weights, codes = jax.tree.map(
            lambda x: np.zeros(x.shape, x.dtype), (layout.weights | layout.shared, layout.codes)
        )
        codes = time_codes(self.config, 1) if codes is None else codes
        return partial(frame_of, self.config, jax.device_put(weights), codes, 0)

    def explain_size(self, *, is_over: bool) -> str:
        return (
            "the header and this model take that much even when coarsely quantised. Lower "
            "--params, or encode more frames per segment"
            if is_over
            else "this model takes no more even when finely quantised. Raise --params"
        )


def longest_segment(request: Request) -> int:
    usual = min(_SEGMENT_FRAMES, _SEGMENT_BYTES // 3 // math.prod(request.size))
    return request.options.training.segment_frames or max(usual, 1)


def segment_lengths(request: Request, longest: int) -> list[int]:
    """As few and as even as can be."""
    frames = len(request.source.timing())
    count = -(-frames // longest)
    return [frames // count + (index < frames % count) for index in range(count)]


def fixed_config(given: Any, request: Request, owner: str = "This model") -> Any:
    """`given` if it is a config, which leaves no size to choose. None if it is only a name."""
    if not isinstance(given, ModelConfig):
        return None
    if request.options.choice.params is not None:
        raise InputError(f"{owner} has a fixed number of parameters. Leave out --params.")
    if given.size != request.size:
        wanted, found = ("{}x{}".format(*x) for x in (given.size, request.size))
        fits = all(x <= y for x, y in zip(given.size, request.size, strict=True))
        remedy = f"Add --resize {wanted}" + f" or --crop {wanted}" * fits
        raise InputError(f"{owner} is for {wanted} frames, not {found}. {remedy}.")
    return given


def solved_config(
    name: Any,
    request: Request,
    lengths: list[int],
    *,
    bits_per_value: float | None = None,
    **fixed: Any,
) -> ModelConfig:
    """The model of that name, at the size that --params or --bpp asks, or that suits the clip."""
    (choice, rate, _, compression), size, device = request.options, request.size, request.device
    frames = lengths[0]
    solve = partial(config_class(name).solve, size=size, frames=frames, **fixed)
    if choice.params is not None:
        share = choice.params // len(lengths)
        try:
            limits.require(share, limits.SEGMENT_VALUES, "values in a segment")
            return solve(params=share)
        except InputError as error:
            if len(lengths) == 1:
                raise
            raise InputError(f"--params is shared by {len(lengths)} segments. {error}") from error

    pixels = math.prod(size) * frames
    if rate.bpp is not None:
        bits = bits_per_value or (_BITS_PER_VALUE if compression.qat else _BITS_WITHOUT_QAT)
        values = rate.bpp * pixels / bits
    else:
        values = _VALUES_PER_ROOT_PIXEL * math.sqrt(pixels) * (1 if device.platform == "cpu" else 4)
    values = min(max(values, 100), 2 * pixels + 1000, limits.SEGMENT_VALUES / 2)
    while True:  # a model has a least size, which only its solver knows
        try:
            return solve(params=round(values))
        except InputError:
            values *= 1.25
            if values > limits.SEGMENT_VALUES:
                raise


def draft_header(
    config: ModelConfig, source: VideoSource, lengths: list[int], requires: tuple[str, ...] = ()
) -> Header:
    """A header that has passed the decoder's checks, so that no file is made that can't be read."""
    header = header_for(config, source.timing(), source.pixel_aspect, lengths, requires)
    with refusing_unstorable(source, lower="--params or --segment-frames"):
        model_of(from_json(to_json(header)))
    return header


@contextlib.contextmanager
def refusing_unstorable(source: VideoSource, *, lower: str) -> Iterator[None]:
    """Explains a decoder's check that a draft header fails, with the flags to lower."""
    try:
        yield
    except ValueError as error:
        raise InputError(
            f"A .nerv cannot hold {source.name} like this: {str(error).rstrip('.')}. "
            f"Lower {lower}, or use --frames, --resize or --fps."
        ) from error
