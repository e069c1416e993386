"""Digests of all that a result depends on, so that no changed job is answered by an old one."""

import functools
import hashlib
from typing import Any

import jax
import numpy as np

from jaxnerv.learn import clip_loss, make_clip
from jaxnerv.losses import MSE
from jaxnerv.models.contract import ModelConfig


def digest_of(*parts: Any) -> str:
    """Of arrays by their contents, and of anything else by its repr."""
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(repr((part.shape, part.dtype.str) if is_array else part).encode() + b"\0")
        digest.update(np.ascontiguousarray(part).data if is_array else b"")
    return digest.hexdigest()


@functools.lru_cache(maxsize=256)
def digest_of_code(config: ModelConfig) -> str:
    """Of what the model computes, in whichever file that is written. Comments do not count."""
    frames = np.random.default_rng(0).integers(256, size=(3, *config.size[::-1], 3), dtype=np.uint8)
    clip = make_clip(config, frames)

    def first_gradient(key: jax.Array, clip: Any) -> Any:
        return jax.value_and_grad(clip_loss(config, loss=MSE))(config.init(key), clip)

    traced = jax.jit(first_gradient).trace(jax.random.key(0), jax.tree.map(lambda x: x[:1], clip))
    # For one platform on every machine, and one whose program follows no count of cores.
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    # Inputs are made on the host, where the last digits differ between processors.
    inputs = (
        f"{np.abs(x[k]).mean(dtype=float):.3g}"
        for x in jax.tree.leaves(clip.inputs)
        for k in range(3)
    )
    return digest_of(config, program, *inputs)
