"""Compiles programs of many small loops sooner on a CPU. Other backends are left alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's older generator of loops takes about 40% less time, and its loops are as fast.
_OLDER_LOOPS = {"xla_cpu_use_fusion_emitters": False}


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, for a function that is never called inside another compiled one."""

    @functools.cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_compiler_options(), **options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return jitted()(*arguments, **named)

    return call


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    """Found with the first call, since it starts the backend."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None).lower().compile(_OLDER_LOOPS)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:  # JAX 0.12 has only the newer one
        return None
    return _OLDER_LOOPS
