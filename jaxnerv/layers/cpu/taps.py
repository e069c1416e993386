"""A short filter that differs from cell to cell, as a primitive that is its own transpose.

Autodiff would pad once for each tap, in a loop that is not vectorised.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnerv.layers.cpu.fusion import fence


def filter_cells(cells: Array, taps: Array, *, axis: int, step: int) -> Array:
    """Correlates (..., h, w) cells with (..., count) taps that are `step` apart, unpadded."""
    dtype = jnp.result_type(cells, taps)
    return _filter.bind(cells.astype(dtype), taps.astype(dtype), axis=axis, step=step)


def _shifted(cells: Array, kept: int, axis: int, step: int) -> list[Array]:
    starts = range(0, cells.shape[axis] - kept + 1, step)
    return [lax.slice_in_dim(cells, at, at + kept, axis=axis) for at in starts]


def _sums(cells: Array, taps: Array, *, axis: int, step: int) -> Array:
    copies = _shifted(fence(cells), cells.shape[axis] - step * (taps.shape[-1] - 1), axis, step)
    terms = [taps[..., at, None, None] * x for at, x in enumerate(copies)]
    return fence(sum(terms[1:], terms[0]))


def _shape(cells: Any, taps: Any, *, axis: int, step: int) -> Any:
    shape = list(cells.shape)
    shape[axis] -= step * (taps.shape[-1] - 1)
    return cells.update(shape=tuple(shape), weak_type=False)


def _for_cells(cotangent: Array, _: Any, taps: Array, *, axis: int, step: int) -> Array:
    margins = [(0, 0)] * cotangent.ndim
    margins[axis] = (step * (taps.shape[-1] - 1),) * 2
    return filter_cells(jnp.pad(fence(cotangent), margins), taps[..., ::-1], axis=axis, step=step)


def _for_taps(cotangent: Array, cells: Array, _: Any, *, axis: int, step: int) -> Array:
    copies = _shifted(cells, cotangent.shape[axis], axis, step)
    return jnp.stack([jnp.sum(x * cotangent, (-2, -1)) for x in copies], -1)


def _batch(operands: Any, axes: Any, **options: Any) -> tuple[Array, int]:
    size = next(x.shape[at] for x, at in zip(operands, axes, strict=True) if at is not None)
    fronted = (batching.bdim_at_front(x, at, size) for x, at in zip(operands, axes, strict=True))
    return filter_cells(*fronted, **options), 0


_filter = Primitive("jaxnerv_filter_cells")
_filter.def_abstract_eval(_shape)
_filter.def_impl(jax.jit(_filter.bind, static_argnames=("axis", "step")))
mlir.register_lowering(_filter, mlir.lower_fun(_sums, False))
batching.primitive_batchers[_filter] = _batch
ad.defbilinear(_filter, _for_cells, _for_taps)
