"""Runs one program on all the cores of a CPU, which are a device each."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxnerv.layers.cpu import strips
from jaxnerv.layers.cpu.compiling import BRIEF_OPTIMISING, ONE_CORE_LOOPS, compiler_options
from jaxnerv.run.devices import core_count

Cores = tuple[jax.Device, ...]

_MOST_CORES = 16
# With less, a core spends more on its neighbours' columns and on waiting than it contributes.
_LEAST_COLUMNS, _LEAST_PIXELS = 64, 2**14

_has_company = contextvars.ContextVar("has_company", default=False)
# Two programs whose devices wait for each other could each hold the threads that the other needs.
_one_at_a_time = threading.Lock()


def use_cores() -> None:
    """Gives each CPU core a device, up to 16, so that one fit can use them all. Process-wide.

    Call it before JAX first runs. After that, or once the count has been set, it changes nothing.

    Examples:
        >>> jaxnerv.use_cores()
    """
    is_set = "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not is_set and jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(core_count(), _MOST_CORES))


def cores_for(size: tuple[int, int], most_strips: int) -> Cores:
    """The CPU devices among which this thread may share frames of that size: none, or several.

    Their number divides `most_strips`. Unequal strips would be right too, but slow.
    """
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = getattr(default, "platform", default) or jax.default_backend()
    if platform != "cpu" or _has_company.get():
        return ()
    (width, height), devices = size, jax.local_devices(backend="cpu")[:_MOST_CORES]
    most = min(len(devices), core_count(), width // _LEAST_COLUMNS, width * height // _LEAST_PIXELS)
    counts = [x for x in range(2, most + 1) if most_strips % x == 0]
    return tuple(devices[: max(counts, default=0)])


@contextlib.contextmanager
def in_company() -> Iterator[None]:
    """For a thread whose fellows keep the other cores busy."""
    token = _has_company.set(True)
    try:
        yield
    finally:
        _has_company.reset(token)


class OverCores:
    """`jax.jit` for a function of arrays, whose convolutions the CPU's cores share.

    Each core takes some of the frames, or a strip of the one frame, so the results are those of
    one device but for rounding. They stay on all the devices, ready for the next call.

    Args:
        function: It runs models made of jaxnerv's layers, as `learn.train_step` may.
        devices: By default, every CPU device. `use_cores` makes one for each core.
        donate_argnums: As for `jax.jit`.
        quick: Whether to compile in about half the time. Convolutions lose nothing by that, but
            long elementwise loops may.

    Examples:
        >>> config = models.NeRVConfig(size=(64, 48), strides=(4, 2), widths=(16, 8), seed_width=8)
        >>> draw = jaxnerv.OverCores(partial(learn.render, config))
        >>> draw(jax.jit(config.init)(jax.random.key(0)), models.frame_times(2)).shape
        (2, 48, 64, 3)
    """

    def __init__(
        self,
        function: Callable[..., Any],
        devices: Sequence[jax.Device] | None = None,
        *,
        donate_argnums: int | Sequence[int] = (),
        quick: bool = True,
    ) -> None:
        self._devices = tuple(devices or jax.local_devices(backend="cpu"))
        mesh = _mesh(self._devices).abstract_mesh

        def over_cores(*arguments: Any) -> Any:
            with jax.sharding.use_abstract_mesh(mesh):
                return strips.placed(function(*arguments))

        options = compiler_options(BRIEF_OPTIMISING | ONE_CORE_LOOPS) if quick else ONE_CORE_LOOPS
        self._jitted = jax.jit(over_cores, donate_argnums=donate_argnums, compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        with _one_at_a_time:
            return jax.block_until_ready(self._jitted(*on_cores(arguments, self._devices)))

    def lower(self, *arguments: Any) -> jax.stages.Lowered:
        """As a jitted function's."""
        return self._jitted.lower(*on_cores(arguments, self._devices))


@functools.lru_cache(maxsize=32)
def shared(function: Callable[..., Any], cores: Cores, *fixed: Hashable) -> Callable[..., Any]:
    """A jitted function with its first arguments fixed, over those cores if there are any."""
    partial = functools.partial(function, *fixed)
    return OverCores(partial, cores) if cores else partial


def on_cores(tree: Any, cores: Cores) -> Any:
    """Where a program over those cores wants it, which spares each call the moving."""
    if not cores:
        return jax.device_put(tree)
    mesh = _mesh(cores)

    def place(leaf: Any) -> jax.Array:
        sharding = NamedSharding(mesh, strips.placement(leaf, len(cores)))
        if isinstance(leaf, jax.Array) and leaf.sharding.is_equivalent_to(sharding, leaf.ndim):
            return leaf
        if jnp.result_type(leaf) in (np.uint8, bool):
            # The devices read one copy of a clip, if it lies on the host as JAX would lay it.
            leaf = np.asarray(jax.device_put(leaf))
        return jax.device_put(leaf, sharding)

    return jax.tree.map(place, tree)


@functools.cache
def _mesh(cores: Cores) -> Mesh:
    return Mesh(np.array(cores), (strips.AXIS,))
