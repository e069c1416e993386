"""Encoding with a model that was trained beforehand: a forward pass, in place of a random start."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnerv.cavinr.trained import DEFAULT_WEIGHTS, TrainedModel, find_model, load_model
from jaxnerv.errors import InputError
from jaxnerv.learn.recipes import FROM_TOKENS, Recipe
from jaxnerv.methods.grid.method import is_grid
from jaxnerv.methods.options import EncodeOptions
from jaxnerv.methods.weights.compression import Compression
from jaxnerv.models.cavinr import CAVINRConfig
from jaxnerv.models.contract import SHARED, PyTree, Size
from jaxnerv.models.tiled import TiledConfig, decoder_settings, encode_group

_DEFAULT_BITS = 6
_SEGMENT_VALUES = 1 << 24
_MOST_ZOOM = 2  # finer tiles would hold more values than pixels
_encode_group = jax.jit(encode_group, static_argnums=(0, 1))


@dataclasses.dataclass(frozen=True)
class Pretrained:
    """A trained CAVINR, as the codec uses it."""

    config: CAVINRConfig
    trained: TrainedModel

    @property
    def options(self) -> dict[str, Any]:
        """The fields of a `TiledConfig` that follow from the model."""
        return decoder_settings(self.config) | {"checksum": self.trained.checksum}

    def tiled(self, size: Size, frames: int, zoom: float) -> TiledConfig:
        return TiledConfig.zoomed(min(zoom, _MOST_ZOOM), size=size, frames=frames, **self.options)

    def most_frames(self, size: Size, zoom: float) -> int:
        """How long a segment may be, for its tokens to stay few enough to refine."""
        one = self.tiled(size, 1, zoom)
        groups, time = max(_SEGMENT_VALUES // math.prod(one.token_shape), 1), one.axes[0]
        return groups * time.step + time.overlap

    def first_params(
        self, config: Any, frames: np.ndarray, *, observe: Callable[[float], None]
    ) -> PyTree:
        """The weights of a `TiledConfig` for uint8 frames. `observe` gets the share done."""
        params, groups = jax.device_put(self.trained.params), config.axes[0].pixels()
        tokens = np.empty(config.token_shape, np.float32)
        for index, rows in enumerate(np.minimum(groups, len(frames) - 1)):
            tokens[index] = _encode_group(self.config, config, params, frames[rows])
            observe((index + 1) / len(groups))
        return {"tokens": tokens, SHARED: self.trained.params["decoder"]}


def pretrained_for(settings: EncodeOptions) -> Pretrained | None:
    """The trained model that the settings ask for, if any."""
    model, weights = settings.model, settings.weights
    if isinstance(model, TiledConfig):
        trained = find_model(model.checksum, weights)
    elif model == TiledConfig.name or (model is None and weights is not None):
        trained = load_model(DEFAULT_WEIGHTS if weights is None else weights)
    elif weights is None or is_grid(model):
        return None
    else:
        raise InputError("--weights is for --model cavinr or grid. Use one, or leave it out.")
    if settings.init is not None or settings.fit_every > 1:
        raise InputError("cavinr encodes by itself. Leave out --init and --fit-every.")
    if not isinstance(trained.config, CAVINRConfig):
        raise InputError(f"{weights} holds a {trained.config.name}, and only a cavinr makes files.")
    return Pretrained(trained.config, trained)


def refining_recipe(frames: int) -> Recipe:
    """A token has a gradient only in its own frames' steps, so Adam moves it further the rarer
    those are. The rate makes up for that."""
    return dataclasses.replace(FROM_TOKENS, rate=FROM_TOKENS.rate * min(math.sqrt(7 / frames), 1))


def for_tokens(settings: EncodeOptions) -> Compression:
    """Tokens are all that is stored, so --bits and --code-bits mean the same."""
    asked = settings.compression
    if settings.bpp and asked.code_bits:
        raise InputError("--bpp chooses the bit depth itself. Give --bpp or --code-bits, not both.")
    bits = asked.code_bits or asked.bits or (None if settings.bpp else _DEFAULT_BITS)
    return dataclasses.replace(asked, bits=bits)
