"""Which tensors a model stores, and what decoding it costs, found without allocating them."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any

import flax.linen as nn
import jax

from jaxnerv.errors import InputError
from jaxnerv.format import limits
from jaxnerv.format.header import Header, Segment, Shapes
from jaxnerv.models.contract import ModelConfig, PyTree, decoder_weights, shared_weights
from jaxnerv.models.table import MODELS, config_from_dict, config_to_dict
from jaxnerv.video.timing import Timing


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """A model's stored tensors, as trees of shapes."""

    weights: PyTree
    """The decoder's."""
    shared: PyTree
    """What else decoding needs, which is not stored."""
    codes: PyTree
    """One frame's, or None if the codes are frame times, which need no storing."""
    largest_array: int
    """Bytes of the largest array computed while decoding a frame."""

    @property
    def weight_shapes(self) -> Shapes:
        return {name: leaf.shape for name, leaf in _by_name(self.weights)}

    @property
    def code_shapes(self) -> Shapes:
        return {name: leaf.shape[1:] for name, leaf in _by_name(self.codes)}

    def unflatten(self, tensors: Sequence[Any]) -> tuple[PyTree, PyTree]:
        """(weights, codes) from tensors in the order of the two tables of shapes."""
        return jax.tree.unflatten(jax.tree.structure((self.weights, self.codes)), tensors)


@lru_cache(maxsize=16)
def layout_of(config: ModelConfig) -> Layout:
    """Traces the model, giving up with InputError if it has too many layers."""
    model, calls = config.build(), itertools.count(1)

    def counted(method: Any, args: Any, kwargs: Any, _: Any) -> Any:
        limits.require(next(calls), limits.LAYER_CALLS, "calls of a model's layers")
        return method(*args, **kwargs)

    with nn.intercept_methods(counted):
        params, codes = config.stored_shapes()
    weights, shared = decoder_weights(params), shared_weights(params)
    decode = jax.make_jaxpr(lambda x, codes: model.apply({"params": x}, codes, method="decode"))
    program = decode(weights | shared, time_codes(config, 1) if codes is None else codes)
    return Layout(
        weights=weights, shared=shared, codes=codes, largest_array=max(_array_bytes(program))
    )


def header_for(
    config: ModelConfig,
    timing: Timing,
    pixel_aspect: Fraction,
    lengths: Sequence[int],
    requires: tuple[str, ...] = (),
) -> Header:
    """For segments of so many frames. Their bytes and checksums are the largest, until written."""
    layout = layout_of(config)
    return Header(
        model=config_to_dict(config),
        weights=layout.weight_shapes,
        codes=layout.code_shapes,
        timing=timing,
        pixel_aspect=pixel_aspect,
        segments=tuple(Segment(frames, 2**32 - 1, 2**32 - 1) for frames in lengths),
        requires=requires,
    )


def model_of(header: Header) -> tuple[ModelConfig, Layout]:
    """The header's model, once it is known to be within the limits and to have those tensors.

    Raises:
        InputError: If the model is unknown or beyond a limit.
        ValueError: If it is not the model of the header's tensors.
    """
    if header.name not in MODELS:
        raise InputError(
            f"it holds a model, {header.name!r:.40}, that this jaxnerv lacks. Upgrade jaxnerv, "
            "or if the model is your own, add it to jaxnerv.models.MODELS and decode from Python."
        )
    config = config_from_dict(header.model)
    try:
        layout = layout_of(config)
    except InputError:
        raise
    except Exception as error:  # absurd settings fail inside JAX, in ways that it does not list
        raise ValueError("its model cannot be built") from error
    limits.require(layout.largest_array, limits.ARRAY_BYTES, "bytes in one of the decoder's arrays")
    tables = (header.weights, layout.weight_shapes), (header.codes, layout.code_shapes)
    if any(list(stored.items()) != list(wanted.items()) for stored, wanted in tables):
        raise ValueError("its tensors are not those of its model")
    return config, layout


def time_codes(config: ModelConfig, frames: int) -> PyTree:
    """The codes, and the inputs, of a model without an encoder. They depend on no pixel."""
    return config.example_inputs(frames)


def _by_name(tree: PyTree) -> list[tuple[str, Any]]:
    return [
        (jax.tree_util.keystr(path, simple=True, separator="/"), leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _array_bytes(program: Any) -> Iterator[int]:
    for equation in getattr(program, "jaxpr", program).eqns:
        for result in equation.outvars:
            yield math.prod(result.aval.shape) * result.aval.dtype.itemsize
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _array_bytes(inner)
