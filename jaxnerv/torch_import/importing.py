"""From a checkpoint's path to a .nerv file."""

import dataclasses
import logging
import os
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxnerv.codec.decoding import open_any
from jaxnerv.errors import InputError
from jaxnerv.format import limits, records
from jaxnerv.format.container import check_destination, write_file
from jaxnerv.format.header import Header, from_json, to_json
from jaxnerv.format.layout import header_for, model_of
from jaxnerv.format.quantise import LEAST_BITS, MOST_BITS, quantise, span_grid
from jaxnerv.outputs import check_output
from jaxnerv.torch_import.checkpoint import Checkpoint, read_checkpoint
from jaxnerv.torch_import.hnerv import SEED, import_hnerv
from jaxnerv.torch_import.nerv import import_nerv
from jaxnerv.torch_import.options import Network, Options
from jaxnerv.torch_import.tensors import require_shapes
from jaxnerv.video.raw_format import RawFormat
from jaxnerv.video.read import Source
from jaxnerv.video.timing import DEFAULT_FPS, Timing, positive_fraction

_log = logging.getLogger(__name__)

_LARGEST_VALUE = 1e20  # keeps every step within the format's range


@dataclasses.dataclass(frozen=True, kw_only=True)
class ImportReport:
    """What was written."""

    model: str
    frames: int
    width: int
    height: int
    values: int
    """Stored numbers: weights and codes."""
    bytes: int
    bpp: float
    assumed: tuple[str, ...]
    """The defaults that stood in for settings, as flags."""


def import_torch(
    checkpoint: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    video: Source | None = None,
    frames: int | None = None,
    size: tuple[int, int] | None = None,
    crop: tuple[int, int] | None = None,
    activation: str | None = None,
    base: float | None = None,
    squash: str | None = None,
    norm: str | None = None,
    fps: float | Fraction | None = None,
    bits: int = MOST_BITS,
    raw: RawFormat | None = None,
    force: bool = False,
) -> ImportReport:
    """Writes a checkpoint of the NeRV or HNeRV authors' code as a .nerv. Nothing in it is run.

    Args:
        checkpoint: The .pth file.
        output: The file to write.
        video: What it was trained on. It gives the frame count and timing, and the embeddings
            that HNeRV's training checkpoints lack.
        frames: The number of frames, for NeRV.
        size: The (width, height) of NeRV's frames, or of the centre crop of `video` for HNeRV.
        crop: The middle of `video` that it was trained on. It stands for `size`.
        activation: gelu, swish, relu or leaky_relu. NeRV needs it; HNeRV's default is gelu.
        base: That of NeRV's positional encoding; by default 1.25.
        squash: What follows the head: tanh, the default, or sigmoid.
        norm: none or instance, where the checkpoint doesn't show which.
        fps: The rate to store; by default the timing of `video`, or else 25.
        bits: From 2 to 16, for each stored value.
        raw: The layout of a headerless `video`, where its name does not give it.
        force: Whether to replace an existing output.

    Raises:
        InputError: If the file is damaged, foreign or an unsupported variant, or a setting is
            missing or contradicts it.

    Examples:
        >>> jaxnerv.import_torch("quant_vid.pth", "imported.nerv").model
        'hnerv'
    """
    if not LEAST_BITS <= bits <= MOST_BITS:
        raise InputError(f"--bits must be from {LEAST_BITS} to {MOST_BITS}, not {bits}.")
    if crop is not None and (video is None or size is not None):
        raise InputError("--crop stands for --size. Give it with --video, and without --size.")
    size = size or crop
    rate = None if fps is None else positive_fraction(fps, name="frame rate")
    inputs = [x for x in (checkpoint, video) if isinstance(x, str | os.PathLike)]
    check_destination(output, inputs, force=force, command="import-torch")
    options = Options(
        video=None if video is None else open_any(video, crop=crop, raw=raw, fps=rate),
        frames=frames,
        size=None if size is None else (size[0], size[1]),
        activation=activation,
        base=base,
        squash=squash,
        norm=norm,
    )
    with np.errstate(all="ignore"):  # values that overflow are refused at the end
        contents = read_checkpoint(checkpoint)
        try:
            network = _recognise(contents, options)
            header = _header(network, options, rate)
            data = _segment(network, header, bits)
        except InputError as error:
            raise InputError(f"Cannot import {os.fspath(checkpoint)}: {error}") from error
    check_output(output, force=force, needed_bytes=len(data))  # it may have appeared meanwhile
    write_file(output, header, lambda _: data)

    if options.assumed:
        _log.warning(
            f"A checkpoint doesn't hold every setting. Assumed {' '.join(options.assumed)}; "
            "give others if it was trained with them."
        )
    (width, height), byte_size = header.size, Path(output).stat().st_size
    return ImportReport(
        model=network.config.name,
        frames=network.frames,
        width=width,
        height=height,
        values=header.values,
        bytes=byte_size,
        bpp=8 * byte_size / (network.frames * width * height),
        assumed=tuple(options.assumed),
    )


def _recognise(checkpoint: Checkpoint, options: Options) -> Network:
    if f"{SEED}.weight" in checkpoint.state:
        return import_hnerv(checkpoint, options)
    if "stem.0.weight" in checkpoint.state:
        return import_nerv(checkpoint, options)
    raise InputError(
        "its layers are neither NeRV's nor HNeRV's, as their authors' code names them."
    )


def _header(network: Network, options: Options, rate: Fraction | None) -> Header:
    """One that a decoder accepts, for tensors that are known to fit it."""
    if options.video is not None:
        timing, pixel_aspect = options.video.timing(), options.video.pixel_aspect
    else:
        timing, pixel_aspect = Timing.constant(network.frames, rate or DEFAULT_FPS), Fraction(1)
        if rate is None:
            options.assumed.append(f"--fps {DEFAULT_FPS}")
    limits.require(max(network.config.size), limits.SIDE, "pixels along a side")
    header = header_for(network.config, timing, pixel_aspect, [network.frames])
    require_shapes(network.weights, header.weights)
    try:
        model_of(from_json(to_json(header)))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"a .nerv cannot hold it, as {error}.") from error
    return header


def _segment(network: Network, header: Header, bits: int) -> bytes:
    arrays = [network.weights[name] for name in header.weights]
    arrays += [] if network.codes is None else [network.codes]
    if not all(np.abs(x).max() <= _LARGEST_VALUE for x in arrays):
        raise InputError("it holds NaN or huge values, so its training may have diverged.")
    return records.pack(quantise(x, span_grid(x, bits=bits, per_channel=True)) for x in arrays)
