"""Chooses the segments, the model and the number of steps, and refuses what cannot work.

The choices follow from the clip and the kind of machine, never from a clock, so that a command
can be repeated and resumed.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxnerv.codec.decoding import model_of
from jaxnerv.errors import InputError
from jaxnerv.fit.budget import LEAST_TIMED_STEPS
from jaxnerv.format import limits
from jaxnerv.format.container import front_matter
from jaxnerv.format.header import Header, from_json, to_json
from jaxnerv.format.layout import header_for, layout_of
from jaxnerv.learn.recipes import FROM_RANDOM, FROM_START, Recipe
from jaxnerv.metanerv.starts import LearnedStart, load_start
from jaxnerv.methods.grid.method import NO_START, GridPlan, is_grid, most_frames, plan_grid
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.tokens.method import Pretrained, for_tokens, pretrained_for, refining_recipe
from jaxnerv.methods.weights.compression import Compression
from jaxnerv.models.contract import ModelConfig, PyTree, Size
from jaxnerv.models.grid import GridConfig
from jaxnerv.models.table import PRESETS, config_class
from jaxnerv.models.tiled import TiledConfig
from jaxnerv.run.devices import core_count, describe
from jaxnerv.video.source import VideoSource

_SEGMENT_FRAMES = 150
_SEGMENT_BYTES = 384 << 20
# What --bpp plans for; the quantiser then meets the target. Only training makes coarse steps pay.
_BITS_PER_VALUE, _BITS_WITHOUT_QAT = 3.2, 4.5
_VALUES_PER_ROOT_PIXEL = 55  # 150k for five seconds of 320x180
_DEFAULT_SECONDS = 120
# Nominal pixels trained per second. The accelerator's is a guess.
_CORE_SPEED, _ACCELERATOR_SPEED = 2.5e6, 1e8
_COMPILE_SECONDS = 15


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """Everything about an encode that is settled before it starts."""

    config: ModelConfig
    start: LearnedStart | None
    pretrained: Pretrained | None
    grid: GridPlan | None
    recipe: Recipe
    compression: Compression
    header: Header
    """Complete but for the segments' lengths and checksums."""
    epochs: float
    """Infinite if only the clock ends training, and 0 if a forward pass is all."""
    bytes_per_frame: float | None
    """What --bpp leaves for the segments."""

    @property
    def lengths(self) -> list[int]:
        """Frames in each segment; the first is the longest."""
        return [segment.frames for segment in self.header.segments]

    def first_params(self, frames: np.ndarray, observe: Callable[[float], None]) -> PyTree:
        """What a trained encoder makes of a segment. None if there is none."""
        return self.pretrained and self.pretrained.first_params(
            self.config, frames, observe=observe
        )

    def nominal_seconds(
        self, segments: int, devices: Sequence[jax.Device], limit: float, *, zoom: int = 1
    ) -> float:
        """A first guess at the time for so many segments, under a limit that may be too short."""
        rounds = -(-segments // (1 if devices[0].platform == "cpu" else len(devices)))
        # Drawing a frame costs about a quarter of training on it.
        steps = max(self.epochs, zoom**2 / 4) * self.lengths[0]
        least, whole = (
            _COMPILE_SECONDS + rounds * x * _frame_cost(self.config) / _nominal_speed(devices[0])
            for x in (min(LEAST_TIMED_STEPS, steps), steps)
        )
        return min(max(limit, least), whole)

    def describe(self, devices: Sequence[jax.Device]) -> str:
        frames, count, (width, height) = sum(self.lengths), len(self.lengths), self.config.size
        return (
            f"{self.config.name} on {describe(list(devices))}: {frames} frame{'s' * (frames > 1)} "
            f"of {width}x{height} in {count} segment{'s' * (count > 1)}"
        )


def make_plan(
    source: VideoSource,
    settings: EncodeOptions,
    device: jax.Device,
    *,
    zoom: int = 1,
    default: str = "nerv",
) -> Plan:
    """The plan for these frames, on devices like this one, to be drawn `zoom` times as large.

    `default` is the model where the settings name none.
    """
    size, frames = (source.width, source.height), len(source.timing())
    pixels = math.prod(size)
    longest = settings.segment_frames or max(min(_SEGMENT_FRAMES, _SEGMENT_BYTES // 3 // pixels), 1)
    pretrained = pretrained_for(settings)
    if pretrained and not settings.segment_frames:
        longest = min(longest, pretrained.most_frames(size, zoom))
    init = None if settings.init == NO_START else settings.init
    start = None if init is None else load_start(init)
    wants_grid = not (start or pretrained) and is_grid(settings.model or default)
    if wants_grid and not (settings.params or isinstance(settings.model, GridConfig)):
        longest = most_frames(size, longest)
    count = -(-frames // longest)
    lengths = [frames // count + (index < frames % count) for index in range(count)]

    config, grid = _given_config(settings, start, size), None
    if wants_grid:
        if settings.params:
            config = _solved_config(GridConfig.name, settings, size, lengths, device, {})
        grid = plan_grid(settings, config, size, lengths[0])
        config = grid.schedule.config
    elif settings.quality is not None:
        raise InputError("--quality is for --model grid. Use that, or --bpp.")
    if config is None and pretrained and not (settings.params or settings.bpp):
        config = pretrained.tiled(size, lengths[0], zoom)
    options = pretrained.options if pretrained else {}
    name = settings.model or (TiledConfig.name if pretrained else default)
    config = config or _solved_config(name, settings, size, lengths, device, options)
    if isinstance(config, TiledConfig | GridConfig) and lengths[0] > config.frames:
        raise InputError(
            f"This model holds too few frames for {lengths[0]}. Lower --segment-frames."
        )
    header = draft_header(config, source, lengths)
    if settings.fit_every > 1 and not header.codes:
        raise InputError(
            f"{config.name} has no encoder for the frames that --fit-every skips. "
            "Use a model with one, such as cnerv."
        )
    if device.platform == "cpu":
        inputs = sum(x.size for x in jax.tree.leaves(config.example_inputs())) * lengths[0]
        limits.require_memory(
            6 * layout_of(config).largest_array
            + (24 if grid else 64) * header.segment_values(lengths[0])
            + 2 * inputs,
            task=f"Training on {source.name}",
            remedy="Lower --params, or the frame size with --resize.",
        )

    bytes_per_frame = None
    if settings.bpp is not None:
        bytes_per_frame = settings.bpp * pixels / 8 - len(front_matter(header)) / frames
    unasked = 0 if pretrained else _default_epochs(config, lengths, device)
    return Plan(
        config=config,
        start=start,
        pretrained=pretrained,
        grid=grid,
        recipe=refining_recipe(lengths[0]) if pretrained else FROM_START if start else FROM_RANDOM,
        compression=for_tokens(settings) if pretrained else settings.compression,
        header=header,
        epochs=settings.epochs or (math.inf if settings.seconds else unasked),
        bytes_per_frame=bytes_per_frame,
    )


def _given_config(
    settings: EncodeOptions, start: LearnedStart | None, size: Size
) -> ModelConfig | None:
    """The config of a start, a preset or the caller, which leaves no size to choose."""
    model = settings.model
    given = PRESETS.get(model) if isinstance(model, str) else model
    if isinstance(model, str) and given is not None and model == given.name:
        given = None  # a preset that is named after its model: the name means the model
    owner = "This model"
    if start is not None:
        if model not in (None, start.model.name, start.model):
            raise InputError(f"The start {settings.init} brings its own model. Leave out --model.")
        given, owner = start.model, f"The start {settings.init}"
    if given is None:
        return None
    if settings.params is not None:
        raise InputError(f"{owner} has a fixed number of parameters. Leave out --params.")
    if given.size != size:
        wanted = "{}x{}".format(*given.size)
        raise InputError(
            f"{owner} is for {wanted} frames, not {size[0]}x{size[1]}. Add --resize {wanted}."
        )
    return given


def _solved_config(
    name: Any,
    settings: EncodeOptions,
    size: Size,
    lengths: list[int],
    device: jax.Device,
    options: dict[str, Any],
) -> ModelConfig:
    frames = lengths[0]
    solve = partial(config_class(name).solve, size=size, frames=frames, **options)
    if settings.params is not None:
        share = settings.params // len(lengths)
        try:
            limits.require(share, limits.SEGMENT_VALUES, "values in a segment")
            return solve(params=share)
        except InputError as error:
            if len(lengths) == 1:
                raise
            raise InputError(f"--params is shared by {len(lengths)} segments. {error}") from error

    pixels = math.prod(size) * frames
    if settings.bpp is not None:
        bits = _BITS_PER_VALUE if settings.compression.qat else _BITS_WITHOUT_QAT
        values = settings.bpp * pixels / bits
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


def _default_epochs(config: ModelConfig, lengths: list[int], device: jax.Device) -> int:
    """About two minutes' worth: more if that would show nothing, less if it would add nothing."""
    affordable = _DEFAULT_SECONDS * _nominal_speed(device) / (_frame_cost(config) * sum(lengths))
    least, most = max(10, 300 / lengths[0]), max(300, 2000 / lengths[0])
    return round(min(max(affordable, least), most))


def _frame_cost(config: ModelConfig) -> float:
    return config.pixel_cost * math.prod(config.size)


def _nominal_speed(device: jax.Device) -> float:
    return _CORE_SPEED * math.sqrt(core_count()) if device.platform == "cpu" else _ACCELERATOR_SPEED


def draft_header(config: ModelConfig, source: VideoSource, lengths: list[int]) -> Header:
    """A header that has passed the decoder's checks, so that no file is made that can't be read."""
    header = header_for(config, source.timing(), source.pixel_aspect, lengths)
    try:
        model_of(from_json(to_json(header)))
    except ValueError as error:
        raise InputError(
            f"A .nerv cannot hold {source.name} like this: {str(error).rstrip('.')}. "
            "Lower --params or --segment-frames, or use --frames, --resize or --fps."
        ) from error
    return header
