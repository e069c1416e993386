"""Compiles a training step for A100s with XLA's real GPU compiler. No GPU is needed, or used.

It takes the `cuda12` extra.
"""

import importlib.util
import os
import re
from typing import Any

import jax
import optax
from jax.experimental import topologies

from experiments.common.bench import compiled_bytes
from jaxnerv.errors import InputError
from jaxnerv.learn.meta import LossFn
from jaxnerv.run import driver

# Tuning would run kernels, and untuned, the Triton emitter fails on some products.
_FLAGS = "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"
A100_BYTES = 0.75 * 40 * 2**30  # the share that JAX takes

# An A100 of 40 GB, from NVIDIA's data sheet and the limits of compute capability 8.0.
_A100 = """
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 42949672960  memory_bandwidth: 1555200000000
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 8 }
device_description_str: "A100-SXM4-40GB"
"""
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = (?:\(.*?\)|\S+) ([\w-]+)\(")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}


def load_compiler() -> None:
    """It must come before JAX starts."""
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        raise InputError('--a100 needs the GPU compiler: pip install ".[cuda12]"')
    os.environ["XLA_FLAGS"] = f"{_FLAGS} {os.environ.get('XLA_FLAGS', '')}"
    jax.config.update("jax_platforms", "cpu")


def a100s(count: int) -> Any:
    """Devices that can be compiled for, and can run nothing."""
    shape = f"1x1x{count}"
    return topologies.get_topology_desc(
        platform="cuda", target_config=_A100, topology=shape
    ).devices


def compile_for_a100s(
    loss_fn: LossFn, optimiser: optax.GradientTransformation, state: Any, rows: Any, *, gpus: int
) -> Any:
    """The driver's own step, for the shapes of a state and of one GPU's rows of a batch."""
    given = rows, jax.ShapeDtypeStruct((), "int32")
    given = jax.tree.map(lambda x: jax.ShapeDtypeStruct((gpus, *x.shape), x.dtype), given)
    step: Any = driver.signalling_step(loss_fn, optimiser, a100s(gpus))
    return step.lower(state, given).compile()


def gpu_costs(compiled: Any) -> dict[str, float]:
    """What one GPU launches and holds in a step."""
    return {
        "launches": count_launches(compiled.as_text()),
        "memory_gigabytes": compiled_bytes(compiled) / 1e9,
    }


def count_launches(module: str) -> int:
    """The kernels and library calls of an optimised HLO module, with loops multiplied out."""
    found = _COMPUTATION.findall(module)
    bodies = {name: body for _, name, body in found}

    def of_line(line: str) -> int:
        kind = match[1] if (match := _OPERATION.search(line)) else "constant"
        called = re.findall(r"(?:body|to_apply|true_computation)=%?([\w.-]+)", line)
        if kind == "while":
            if not (turns := re.search(r'"known_trip_count":\{"n":"(\d+)"', line)):
                raise ValueError(
                    "a loop of unknown length, for which the GPU would wait on the host"
                )
            return int(turns[1]) * of_body(bodies[called[0]])
        if kind == "call":
            return of_body(bodies[called[0]])
        return kind not in _NO_KERNEL and not kind.endswith("-done")

    def of_body(body: str) -> int:
        return sum(map(of_line, body.splitlines()))

    return of_body(next(body for entry, _, body in found if entry))
