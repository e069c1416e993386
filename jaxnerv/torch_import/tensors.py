"""From PyTorch's names and layouts to ours."""

import math
import re
from collections.abc import Mapping

import numpy as np

from jaxnerv.errors import InputError
from jaxnerv.torch_import.checkpoint import State

_LEAVES = {r"\.weight$": "/kernel", r"\.bias$": "/bias"}
_BATCH_NORM_EPSILON = 1e-5


def convert(state: State, names: Mapping[str, str], positions: Mapping[str, int]) -> State:
    """The tensors under our paths, with output channels last.

    Args:
        names: Patterns and their replacements, applied in order.
        positions: For each layer whose outputs are laid out in space, over how many positions.
    """
    tensors = {}
    for name, x in state.items():
        for pattern, ours in {**names, **_LEAVES}.items():
            name = re.sub(pattern, ours, name)
        x = x.transpose(2, 3, 1, 0) if x.ndim == 4 else x.T
        if count := positions.get(name.split("/")[0]):  # PyTorch has the channel before these
            if not x.ndim or x.shape[-1] % count:
                raise unsupported(f"its tensor {name!r:.60} does not fit its layer")
            x = x.reshape(*x.shape[:-1], -1, count).swapaxes(-1, -2).reshape(x.shape)
        # A head for one stage is a dense layer here.
        tensors[name] = x[0, 0] if name.startswith("head_") and x.shape[:-2] == (1, 1) else x
    return tensors


def weight_of(state: State, layer: str, *, axes: int = 4) -> np.ndarray:
    """A layer's weight, once the layer is known to be whole."""
    for name, rank in ((f"{layer}.weight", axes), (f"{layer}.bias", 1)):
        if name not in state or state[name].ndim != rank:
            raise unsupported(f"it has no {name} of the usual kind")
    return state[f"{layer}.weight"]


def numbered(state: State, pattern: str, *, first: int = 0, step: int = 1) -> list[str]:
    """The layers that `pattern.format(index)` names, up to the first that is missing."""
    layers: list[str] = []
    while f"{pattern.format(first + step * len(layers))}.weight" in state:
        layers.append(pattern.format(first + step * len(layers)))
    return layers


def pyramid(state: State, stages: list[str], head: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The stages' strides and widths: each makes stride² times the channels that the next takes."""
    widths = tuple(weight_of(state, layer).shape[1] for layer in [*stages[1:], head])
    strides = []
    for layer, width in zip(stages, widths, strict=True):
        strides.append(math.isqrt(len(weight_of(state, layer)) // width))
        if (
            not len(weight_of(state, layer))
            == len(state[f"{layer}.bias"])
            == strides[-1] ** 2 * width
        ):
            raise unsupported(f"{layer} does not fit the layer after it")
    return tuple(strides), widths


def fold_batch_norm(state: State, conv: str, norm: str) -> bool:
    """Merges a batch norm, as it acts in evaluation, into the convolution, if there is one."""
    names = [f"{norm}.{part}" for part in ("weight", "bias", "running_mean", "running_var")]
    if not all(name in state for name in names):
        return False
    parts, weight = [state.pop(name) for name in names], weight_of(state, conv)
    if (
        any(part.shape != (parts[0].size,) for part in parts)
        or len(weight) % parts[0].size
        or len(weight) != len(state[f"{conv}.bias"])
    ):
        raise unsupported(f"{norm} does not fit its convolution")
    scale, shift, mean, variance = (np.repeat(x, len(weight) // len(x)) for x in parts)
    gain = scale / np.sqrt(variance + _BATCH_NORM_EPSILON)
    state[f"{conv}.weight"] = weight * gain[:, None, None, None]
    state[f"{conv}.bias"] = (state[f"{conv}.bias"] - mean) * gain + shift
    return True


def sigmoid_as_tanh(state: State, head: str) -> None:
    """Halves a head, since sigmoid(x) = ½tanh(x / 2) + ½."""
    for name in (f"{head}.weight", f"{head}.bias"):
        state[name] = state[name] / 2


def require_shapes(tensors: State, wanted: Mapping[str, tuple[int, ...]]) -> None:
    """Refuses a tensor too many as well: it would have changed the pictures."""
    for name in sorted({*tensors, *wanted}):
        if name not in wanted:
            raise unsupported(f"it has a tensor, {name!r:.60}, that the model has no place for")
        if name not in tensors or tensors[name].shape != wanted[name]:
            raise unsupported(f"it has nothing of shape {wanted[name]} for the model's {name}")


def unsupported(reason: str) -> InputError:
    return InputError(f"{reason}. This variant is not supported.")
