"""Checkpoints of the NeRV authors' code."""

import logging
import math

import jax
import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.layers.activations import ACTIVATIONS
from jaxnerv.models.contract import Size, frame_times
from jaxnerv.models.hnerv import HNeRVConfig
from jaxnerv.models.nerv import NeRVConfig
from jaxnerv.torch_import import tensors
from jaxnerv.torch_import.checkpoint import Checkpoint, State
from jaxnerv.torch_import.options import Network, Options
from jaxnerv.torch_import.tensors import unsupported, weight_of

_log = logging.getLogger(__name__)

NAMES = {
    r"^stem\.0\.": "stem.",
    r"^stem\.2\.": "seed.",
    r"^layers\.(\d+)\.conv\.conv\.": r"stage_\1/conv.",
    r"^head_layers\.": "head_",
}
_SEED_SIZE = (16, 9)
_PHASE_TOLERANCE = 0.005  # radians; the released models, with 40 levels, stay within 0.003


def import_nerv(checkpoint: Checkpoint, options: Options) -> Network:
    state = dict(checkpoint.state)
    if any(".up_scale." in name for name in state):
        raise unsupported("it enlarges bilinearly with aligned corners (--conv_type bilinear)")
    stem = tensors.numbered(state, "stem.{}", step=2)
    stages = tensors.numbered(state, "layers.{}.conv.conv")
    head = f"head_layers.{len(stages) - 1}"
    if f"{head}.weight" not in state:
        raise unsupported("its last block has no head, as with --num-blocks above 1")
    for stage in range(len(stages) - 1):  # the coarse heads only serve training
        state.pop(f"head_layers.{stage}.weight", None)
        state.pop(f"head_layers.{stage}.bias", None)

    is_transposed = _is_transposed(state, stages, head)
    if is_transposed:
        for layer in stages:
            _transposed_as_shuffle(state, layer)
    folded = [tensors.fold_batch_norm(state, x, x.replace("conv.conv", "norm")) for x in stages]
    strides, widths = tensors.pyramid(state, stages, head)
    seed_width = weight_of(state, stages[0]).shape[1]
    cells = _seed_cells(state, stem, seed_width)
    frames = _frames(options)
    inputs = weight_of(state, stem[0], axes=2).shape[1]
    is_instance = options.uses_instance_norm(
        has_norm=checkpoint.has_norm, has_batch_norm=any(folded)
    )
    config = NeRVConfig(
        size=_size(options, cells, math.prod(strides)),
        strides=strides,
        widths=widths,
        seed_width=seed_width,
        stem=len(state["stem.0.bias"]),
        encoding="none" if inputs == 1 else "positional",
        levels=max(inputs // 2, 1),
        base=NeRVConfig.base if inputs == 1 else options.given_or("base", NeRVConfig.base),
        activation=options.activation,
        upsampling="transpose" if is_transposed else "shuffle",
        norm="instance" if is_instance else "none",
    )
    if options.given_or("squash", "tanh") == "sigmoid":
        tensors.sigmoid_as_tanh(state, head)

    positions = {f"stage_{stage}": stride**2 for stage, stride in enumerate(strides)}
    encoded, phase_error = _authors_encoding(config, frames)
    if len(stem) == 2 and phase_error <= _PHASE_TOLERANCE:
        weights = tensors.convert(state, NAMES, positions | {"seed": cells})
        return Network(config, weights, None, frames)

    reason = (
        f"its stem has {len(stem)} layers"
        if len(stem) != 2
        else "it was trained on phases that float32 had rounded"
    )
    if is_instance:
        raise unsupported(f"{reason}, and it has instance norm")
    _log.warning(f"As {reason}, each frame's seed map is stored in place of the stem.")
    seeds = _seed_maps(config, state, stem, encoded)
    decoder = {name: x for name, x in state.items() if name.rpartition(".")[0] not in stem}
    return _on_seed_maps(config, tensors.convert(decoder, NAMES, positions), seeds)


def _is_transposed(state: State, stages: list[str], head: str) -> bool:
    """Both kinds of stage have one name, but a transposed one's weight is (in, out, s, s)."""
    width = weight_of(state, head).shape[1]
    shapes = [(weight_of(state, x).shape, len(state[f"{x}.bias"])) for x in stages]
    if any(shape[2:] != (3, 3) or shape[0] != outputs for shape, outputs in shapes):
        return True
    return all(shape[:2] == (width, width) for shape, _ in shapes)  # shuffles would not enlarge


def _transposed_as_shuffle(state: State, layer: str) -> None:
    weight = state[f"{layer}.weight"]
    state[f"{layer}.weight"] = weight.reshape(len(weight), -1).T[..., None, None]
    state[f"{layer}.bias"] = np.repeat(state[f"{layer}.bias"], math.prod(weight.shape[2:]))


def _seed_cells(state: State, stem: list[str], seed_width: int) -> int:
    width = weight_of(state, stem[0], axes=2).shape[1]
    if width > 1 and width % 2:
        raise unsupported("its stem takes no positional encoding")
    for layer in stem:
        if weight_of(state, layer, axes=2).shape != (len(state[f"{layer}.bias"]), width):
            raise unsupported(f"{layer} does not fit the layer before it")
        width = len(state[f"{layer}.bias"])
    if width % seed_width:
        raise unsupported("its stem does not fit its first block")
    return width // seed_width


def _frames(options: Options) -> int:
    frames, missing = options.frame_count(), []
    if frames is None:
        missing.append("--frames or --video (Bunny has 132 frames)")
    if options.activation is None:
        missing.append("--activation (swish in the released models, gelu by default in training)")
    if missing or frames is None:
        raise InputError(f"a NeRV checkpoint needs {', and '.join(missing)}.")
    return frames


def _size(options: Options, cells: int, factor: int) -> Size:
    """The weights give the seed map's area, but not its shape."""
    if options.size is None and cells == math.prod(_SEED_SIZE):
        return options.given_or("size", (_SEED_SIZE[0] * factor, _SEED_SIZE[1] * factor))
    size = options.size
    if size is None or math.prod(size) != cells * factor**2 or any(x % factor for x in size):
        rows = max(x for x in range(1, math.isqrt(cells) + 1) if cells % x == 0)
        raise InputError(
            f"it needs a --size that is {cells} squares of {factor} pixels a side, "
            f"such as {cells // rows * factor}x{rows * factor}."
        )
    return size


def _authors_encoding(config: NeRVConfig, frames: int) -> tuple[np.ndarray, float]:
    """The stem's inputs in training, and how far their float32 phases lie from our exact ones."""
    times = frame_times(frames)[:, None]
    if config.encoding == "none":
        return times, 0.0
    rates = np.array([float(config.base) ** level for level in range(config.levels)])
    phases = (times * rates.astype(np.float32) * np.float32(math.pi)).astype(np.float64)
    encoded = np.stack([np.sin(phases), np.cos(phases)], -1).reshape(frames, -1)
    return encoded.astype(np.float32), float(np.abs(phases - times * rates * math.pi).max())


def _seed_maps(config: NeRVConfig, state: State, stem: list[str], x: np.ndarray) -> np.ndarray:
    """Each frame's, short of the activation."""
    widest = max(len(state[f"{layer}.bias"]) for layer in stem)
    limits.require(len(x) * widest, limits.SEGMENT_VALUES, "values in a segment")
    for layer in stem:
        if layer != stem[0]:
            x = jax.device_get(ACTIVATIONS[config.activation](x))  # type: ignore[arg-type]
        x = x @ state[f"{layer}.weight"].T + state[f"{layer}.bias"]
    columns, rows = config.seed_size
    return x.reshape(len(x), -1, rows, columns).transpose(0, 2, 3, 1)


def _on_seed_maps(config: NeRVConfig, weights: State, seeds: np.ndarray) -> Network:
    """The same stages as an HNeRV, whose first layer changes nothing and whose head is padded."""
    stages, width = len(config.strides), config.seed_width
    kernel = weights.pop(f"head_{stages - 1}/kernel")
    if kernel.ndim != 2:
        raise unsupported("its head is not 1x1")
    limits.require(width**2, limits.SEGMENT_VALUES, "values in a segment")
    weights["head/kernel"] = np.pad(kernel[None, None], ((1, 1), (1, 1), (0, 0), (0, 0)))
    weights["head/bias"] = weights.pop(f"head_{stages - 1}/bias")
    weights["seed/kernel"] = np.eye(width, dtype=np.float32)[None, None]
    weights["seed/bias"] = np.zeros(width, np.float32)
    hybrid = HNeRVConfig(
        size=config.size,
        strides=config.strides,
        widths=config.widths,
        sides=(1 if config.upsampling == "transpose" else 3,) * stages,
        seed_width=width,
        embedding_width=width,
        activation=config.activation,
    )
    return Network(hybrid, weights, seeds, len(seeds))
