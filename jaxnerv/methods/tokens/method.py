"""Encoding with a model that was trained beforehand: a forward pass, in place of a random start."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxnerv.cavinr.trained import DEFAULT_WEIGHTS, TrainedModel, find_model, load_model
from jaxnerv.errors import InputError
from jaxnerv.format.header import Header
from jaxnerv.learn.recipes import FROM_TOKENS
from jaxnerv.methods import planning
from jaxnerv.methods.contract import Decoder, Method, Plan, Request, Weights
from jaxnerv.methods.decoder import NetworkDecoder
from jaxnerv.methods.options import EncodeOptions, ModelChoice
from jaxnerv.methods.weights.method import WeightsMethod, WeightsPlan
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


@dataclasses.dataclass(frozen=True, kw_only=True)
class TokensPlan(WeightsPlan):
    """The tokens are refined, quantised and stored as any weights are."""

    trains_unasked = False

    pretrained: Pretrained

    def first_params(self, frames: np.ndarray, observe: Callable[[float], None]) -> PyTree:
        return self.pretrained.first_params(self.config, frames, observe=observe)

    def for_task(self) -> Self:
        if self.request.zoom == 1:
            raise InputError(f"{self.config.name} is not fitted to a video. Change --model.")
        return self


class TokensMethod(Method):
    unused: ClassVar = {
        "init": "cavinr encodes by itself. Leave out --init and --fit-every.",
        "fit_every": "cavinr encodes by itself. Leave out --init and --fit-every.",
        "quality": WeightsMethod.unused["quality"],
    }

    def volunteers(self, options: EncodeOptions) -> bool:
        return options.choice.weights is not None

    def plan(self, request: Request) -> Plan:
        (choice, rate, training, asked), size, zoom = request.options, request.size, request.zoom
        pretrained, longest = load_pretrained(choice), planning.longest_segment(request)
        if not training.segment_frames:
            longest = min(longest, pretrained.most_frames(size, zoom))
        lengths = planning.segment_lengths(request, longest)
        config = planning.fixed_config(choice.model, request) or (
            planning.solved_config(TiledConfig.name, request, lengths, **pretrained.options)
            if choice.params or rate.bpp
            else pretrained.tiled(size, lengths[0], zoom)
        )
        if rate.bpp and asked.code_bits:
            raise InputError(
                "--bpp chooses the bit depth itself. Give --bpp or --code-bits, not both."
            )
        # Tokens are all that is stored, so --bits and --code-bits mean the same.
        bits = asked.code_bits or asked.bits or (None if rate.bpp else _DEFAULT_BITS)
        # A token has a gradient only in its own frames' steps, so Adam moves it further the rarer
        # those are. The rate makes up for that.
        slowing = min(math.sqrt(7 / lengths[0]), 1)
        return TokensPlan.of(
            request,
            config,
            lengths,
            recipe=dataclasses.replace(FROM_TOKENS, rate=FROM_TOKENS.rate * slowing),
            compression=dataclasses.replace(asked, bits=bits),
            pretrained=pretrained,
        )

    def decoder(self, header: Header, weights: Weights) -> Decoder:
        return NetworkDecoder(header, lambda x: find_model(x, weights).params["decoder"])


def load_pretrained(choice: ModelChoice) -> Pretrained:
    model, weights = choice.model, choice.weights
    if isinstance(model, TiledConfig):
        trained = find_model(model.checksum, weights)
    else:
        trained = load_model(DEFAULT_WEIGHTS if weights is None else weights)
    if not isinstance(trained.config, CAVINRConfig):
        raise InputError(f"{weights} holds a {trained.config.name}, and only a cavinr makes files.")
    return Pretrained(trained.config, trained)
