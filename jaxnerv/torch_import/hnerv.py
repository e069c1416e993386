"""Checkpoints of the HNeRV authors' code: quant_vid.pth, and those of training."""

import math

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from jaxnerv.codec.decoding import with_progress
from jaxnerv.errors import InputError
from jaxnerv.fit.rendering import codes_of
from jaxnerv.format import limits
from jaxnerv.models.contract import ENCODER, Size
from jaxnerv.models.hnerv import HNeRVConfig
from jaxnerv.torch_import import tensors
from jaxnerv.torch_import.checkpoint import Checkpoint, State
from jaxnerv.torch_import.options import Network, Options
from jaxnerv.torch_import.tensors import unsupported, weight_of
from jaxnerv.video.pixels import centre_crop
from jaxnerv.video.source import VideoSource

SEED, _HEAD = "decoder.0.conv.downconv", "head_layer"
_FIRST_DOWN = "encoder.downsample_layers.0.0"
_CROP = (1280, 640)
_NAMES = {
    r"^decoder\.0\.conv\.downconv\.": "seed.",
    r"^head_layer\.": "head.",
    # The first stage has its norm after the convolution, and the others before it.
    r"^encoder\.downsample_layers\.0\.0\.": "encoder/down_0.",
    r"^encoder\.downsample_layers\.0\.1\.": "encoder/norm_0.",
    r"^encoder\.downsample_layers\.(\d+)\.0\.": r"encoder/norm_\1.",
    r"^encoder\.downsample_layers\.(\d+)\.1\.": r"encoder/down_\1.",
    r"^encoder\.stages\.(\d+)\.0\.": r"encoder/block_\1/",
    r"/dwconv\.": ".",
    r"/pwconv1\.": "/expand.",
    r"/pwconv2\.": "/contract.",
    r"/gamma$": "/scale",
    r"(/norm(_\d+)?)\.weight$": r"\1/scale",
}


def import_hnerv(checkpoint: Checkpoint, options: Options) -> Network:
    state, embeddings = dict(checkpoint.state), checkpoint.embeddings
    stages = tensors.numbered(state, "decoder.{}.conv.upconv.0", first=1)
    if not stages:
        raise unsupported("its decoder does not enlarge by pixel shuffle (--conv_type)")
    folded = [
        tensors.fold_batch_norm(state, layer, f"decoder.{index}.norm")
        for index, layer in enumerate([SEED, *stages])
    ]
    if options.uses_instance_norm(has_norm=checkpoint.has_norm, has_batch_norm=any(folded)):
        raise unsupported("it is an HNeRV with instance norm")
    strides, widths = tensors.pyramid(state, stages, _HEAD)
    seed_width, embedding_width = weight_of(state, SEED).shape[:2]
    if seed_width != weight_of(state, stages[0]).shape[1]:
        raise unsupported(
            "its first layer enlarges the embedding, as with --embed pe or with --enc_strds that "
            "shrink more than --dec_strds enlarge"
        )
    if options.base is not None:
        raise InputError("an HNeRV has no positional encoding. Leave out --base.")
    if options.given_or("squash", "tanh") == "sigmoid":
        tensors.sigmoid_as_tanh(state, _HEAD)

    encoder_width = HNeRVConfig.encoder_width
    if embeddings is not None:
        size = _stored_size(options, embeddings, embedding_width, math.prod(strides))
    elif f"{_FIRST_DOWN}.weight" in state:
        encoder_width = len(weight_of(state, _FIRST_DOWN))
        size = _crop_size(options, math.prod(strides))
    else:
        raise unsupported("it has neither embeddings nor a ConvNeXt encoder")
    frames = options.frame_count(None if embeddings is None else len(embeddings))
    assert frames is not None
    config = HNeRVConfig(
        size=size,
        strides=strides,
        widths=widths,
        sides=tuple(weight_of(state, layer).shape[-1] for layer in stages),
        seed_width=seed_width,
        embedding_width=embedding_width,
        encoder_width=encoder_width,
        activation=options.given_or("activation", "gelu"),
    )
    weights = convert_hnerv(state, strides)
    if embeddings is not None:
        return Network(config, weights, embeddings.transpose(0, 2, 3, 1), frames)
    assert options.video is not None
    codes = _embed(config, weights, options.video, frames)
    decoder = {name: x for name, x in weights.items() if not name.startswith(f"{ENCODER}/")}
    return Network(config, decoder, codes, frames)


def convert_hnerv(state: State, strides: tuple[int, ...]) -> State:
    """An HNeRV's tensors, under our paths and in our layouts."""
    stages = {
        rf"^decoder\.{n + 1}\.conv\.upconv\.0\.": f"stage_{n}/conv." for n in range(len(strides))
    }
    positions = {f"stage_{stage}": stride**2 for stage, stride in enumerate(strides)}
    return tensors.convert(state, _NAMES | stages, positions)


def _stored_size(options: Options, embeddings: np.ndarray, channels: int, factor: int) -> Size:
    if embeddings.ndim != 4 or embeddings.shape[1] != channels:
        raise unsupported("its embeddings do not fit its decoder")
    width, height = embeddings.shape[3] * factor, embeddings.shape[2] * factor
    if options.size not in (None, (width, height)):
        raise InputError(f"its frames are {width}x{height}. Leave out --size.")
    return width, height


def _crop_size(options: Options, factor: int) -> Size:
    if options.video is None:
        raise InputError(
            "it holds HNeRV's encoder but no embeddings. Give the video that it was trained on "
            "with --video, or import the quant_vid.pth beside it."
        )
    whole = options.video.width, options.video.height

    def fits(size: Size) -> bool:
        return all(x <= most and x % factor == 0 for x, most in zip(size, whole, strict=True))

    size = options.given_or("size", _CROP if fits(_CROP) else whole)
    if not fits(size):
        raise InputError(
            f"it needs the --size of the crop that it was trained on: multiples of {factor}, "
            f"within the video's {whole[0]}x{whole[1]}."
        )
    return size


def _embed(config: HNeRVConfig, weights: State, video: VideoSource, frames: int) -> np.ndarray:
    """The embeddings of the middle of each frame."""
    values = frames * math.prod(config.seed_size) * config.embedding_width
    limits.require(values, limits.SEGMENT_VALUES, "values in a segment")
    wanted = flatten_dict(config.weight_shapes(), sep="/")
    tensors.require_shapes(weights, {name: leaf.shape for name, leaf in wanted.items()})
    params = jax.device_put(unflatten_dict(weights, sep="/"))
    with jax.default_matmul_precision("highest"):
        rows = [
            codes_of(config, params, centre_crop(frame, config.size, name=video.name)[None], [0])
            for frame in with_progress(video, "embed")
        ]
    return np.concatenate(rows)
