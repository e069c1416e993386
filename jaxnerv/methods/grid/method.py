"""Chooses the grid model's config, start and rate-distortion λ."""

import dataclasses
from typing import Any

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.methods.grid.schedule import Schedule
from jaxnerv.methods.grid.starts import DEFAULT_START, find_grid_start, load_grid_start
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.weights.compression import Compression
from jaxnerv.models.contract import Size
from jaxnerv.models.grid import GridConfig
from jaxnerv.run.weight_files import checksum_of

NO_START = "none"

_DEFAULT_QUALITY = 30
_QUALITY_AT_FIXED_SIZE = 42  # with --params, the values are few and each is worth its bits
_LAMBDA_TIMES_BPP = 0.002  # a first guess, which the fit corrects


@dataclasses.dataclass(frozen=True, kw_only=True)
class GridPlan:
    """What a grid's fit needs besides the frames and a budget."""

    schedule: Schedule
    """For the longest segment."""
    rd_lambda: float


def is_grid(model: Any) -> bool:
    """Whether a name or a config is the grid model's."""
    return model == GridConfig.name or isinstance(model, GridConfig)


def most_frames(size: Size, longest: int) -> int:
    """Up to `longest`, how long a segment may be for its grids to stay within a file's limits."""
    while (
        longest > 1
        and GridConfig(size=size, frames=longest).count_stored(0) > limits.SEGMENT_VALUES
    ):
        longest = longest * 3 // 4
    return longest


def plan_grid(settings: EncodeOptions, given: Any, size: Size, frames: int) -> GridPlan:
    """`given` is the caller's config or a solved one, or None for the usual grids."""
    if settings.compression != Compression():
        raise InputError(
            "grid learns its own quantisation, so --bits, --code-bits, --per-channel, --prune and "
            "--qat do not apply. Use --quality or --bpp, or another --model."
        )
    config, start = given or GridConfig(size=size, frames=frames), None
    if config.start:
        start = find_grid_start(config.start, settings.weights)
    elif given is None and settings.init != NO_START:
        start = load_grid_start(settings.weights or DEFAULT_START)
        config = dataclasses.replace(config, start=checksum_of(start.decoder))
    elif settings.weights is not None:
        raise InputError("--weights is a start for the usual grids. Leave out --params and --init.")
    quality = settings.quality or (_QUALITY_AT_FIXED_SIZE if settings.params else _DEFAULT_QUALITY)
    rd_lambda = _LAMBDA_TIMES_BPP / settings.bpp if settings.bpp else 20 * 10 ** (-quality / 10)
    schedule = Schedule(config=config, frames=frames, start=start)
    if settings.params:  # hardly a value is zero, so rounding can begin gently
        schedule = dataclasses.replace(schedule, temperatures=(1.0, 0.1), grid_rate=0.25)
    return GridPlan(schedule=schedule, rd_lambda=rd_lambda)
