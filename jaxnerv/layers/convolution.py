"""A same-padded convolution that stays fast under scan, vmap and higher derivatives on CPU.

Inside a loop, XLA's CPU backend has a fast kernel for NHWC × HWIO convolutions only
(jax-ml/jax#12868), and autodiff and vmap write other layouts. The convolution and its kernel
gradient are two bilinear maps whose derivatives are each other, so as a pair of primitives they
are closed under jvp, transposition and batching, and every derivative of any order is lowered by
the code below. GPUs and TPUs get the plain convolution.

Both primitives take leading `group` axes, which is what vmap over kernels turns into.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Window = tuple[int, int]


def convolve(features: Array, kernel: Array) -> Array:
    """Correlates (n, h, w, c) features with an odd-sided (kh, kw, c, out) kernel; zero padding."""
    chex.assert_rank([features, kernel], 4)
    chex.assert_axis_dimension(kernel, 2, features.shape[-1])
    if kernel.shape[0] % 2 == 0 or kernel.shape[1] % 2 == 0:
        raise ValueError(f"The kernel's sides must be odd, not {kernel.shape[:2]}.")
    dtype = jnp.result_type(features, kernel)
    return _convolve.bind(features.astype(dtype), kernel.astype(dtype), window=kernel.shape[:2])


def _padding(window: Window) -> list[tuple[int, int]]:
    return [(side // 2, side // 2) for side in window]


def _plain(features: Array, kernel: Array, *, window: Window) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        features, kernel, (1, 1), _padding(window), dimension_numbers=layout
    )


def _plain_kernel_gradient(features: Array, cotangent: Array, *, window: Window) -> Array:
    layout = ("CHWN", "IHWO", "HWNC")
    return lax.conv_general_dilated(
        features, cotangent, (1, 1), _padding(window), dimension_numbers=layout
    )


def _cpu(features: Array, kernel: Array, *, window: Window) -> Array:
    # The barrier keeps XLA from folding a transpose back into the convolution's layout.
    features, kernel = lax.optimization_barrier((features, kernel))
    return features @ kernel[0, 0] if window == (1, 1) else _plain(features, kernel, window=window)


def _cpu_kernel_gradient(features: Array, cotangent: Array, *, window: Window) -> Array:
    if features.shape[-1] > cotangent.shape[-1]:  # the first operand is transposed: the narrower
        mirrored = _cpu_kernel_gradient(cotangent, features, window=window)
        return _mirror(lax.optimization_barrier(mirrored))
    features, cotangent = lax.optimization_barrier((features, cotangent))
    if window == (1, 1):
        rows = lax.optimization_barrier(lax.collapse(features, 0, 3).T)
        return (rows @ lax.collapse(cotangent, 0, 3))[None, None]
    swapped = _cpu(features.transpose(3, 1, 2, 0), cotangent.transpose(1, 2, 0, 3), window=window)
    return lax.optimization_barrier(swapped).transpose(1, 2, 0, 3)


def _mirror(kernel: Array) -> Array:
    """The kernel of the adjoint convolution."""
    return jnp.flip(kernel, (-4, -3)).swapaxes(-1, -2)


def _loop(function: Callable[..., Array]) -> Callable[..., Array]:
    """Maps over groups one by one: on CPU a grouped convolution is several times slower."""

    def looped(left: Array, right: Array) -> Array:
        if len(left) == 1:
            return function(left[0], right[0])[None]
        return lax.map(lambda pair: function(*pair), (left, right))

    return looped


def _over_groups(
    function: Callable[..., Array], mapper: Callable[..., Any]
) -> Callable[..., Array]:
    def grouped(left: Array, right: Array, *, window: Window) -> Array:
        mapped: Callable[..., Array] = partial(function, window=window)
        for _ in range(left.ndim - 4):
            mapped = mapper(mapped)
        return mapped(left, right)

    return grouped


def _batch(primitive: Primitive, operands: Any, axes: Any, *, window: Window) -> tuple[Array, int]:
    if primitive is _convolve and axes[1] is None:
        # One kernel for all: the mapped axis joins the batch axis.
        at = operands[1].ndim - 4
        features = jnp.moveaxis(operands[0], axes[0], at)
        merged = primitive.bind(lax.collapse(features, at, at + 2), operands[1], window=window)
        return merged.reshape(*features.shape[:-1], merged.shape[-1]), at
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    grouped = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    return primitive.bind(*grouped, window=window), 0


def _bilinear_primitive(
    name: str, *, shape: Callable[..., tuple[int, ...]], plain: Any, cpu: Any
) -> Primitive:
    primitive = Primitive(name)
    primitive.def_abstract_eval(
        lambda left, right, *, window: left.update(
            shape=shape(left.shape, right.shape, window), weak_type=False
        )
    )
    primitive.def_impl(jax.jit(primitive.bind, static_argnames="window"))
    mlir.register_lowering(primitive, mlir.lower_fun(_over_groups(plain, jax.vmap), False))
    mlir.register_lowering(primitive, mlir.lower_fun(_over_groups(cpu, _loop), False), "cpu")
    batching.primitive_batchers[primitive] = partial(_batch, primitive)
    return primitive


def _feature_gradient(cotangent: Array, kernel: Array, window: Window) -> Array:
    return _convolve.bind(cotangent, _mirror(kernel), window=window)


_convolve = _bilinear_primitive(
    "jaxnerv_convolve",
    shape=lambda features, kernel, window: (*features[:-1], kernel[-1]),
    plain=_plain,
    cpu=_cpu,
)
_kernel_gradient = _bilinear_primitive(
    "jaxnerv_kernel_gradient",
    shape=lambda features, cotangent, window: (
        *features[:-4],
        *window,
        features[-1],
        cotangent[-1],
    ),
    plain=_plain_kernel_gradient,
    cpu=_cpu_kernel_gradient,
)
ad.defbilinear(
    _convolve,
    lambda out, _, kernel, *, window: _feature_gradient(out, kernel, window),
    lambda out, features, _, *, window: _kernel_gradient.bind(features, out, window=window),
)
ad.defbilinear(
    _kernel_gradient,
    lambda out, _, cotangent, *, window: _feature_gradient(cotangent, out, window),
    lambda out, features, _, *, window: _convolve.bind(features, out, window=window),
)
