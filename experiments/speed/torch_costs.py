"""What a piece of PyTorch work costs in memory and in products, and how fast products can go."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import jax
import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from experiments.common.bench import median_seconds
from experiments.speed.torch_networks import encode_times, heads, hnerv, to_torch
from jaxnerv.models import HNeRVConfig, NeRVConfig

_SIDE = 1536


def scratch_bytes(work: Callable[[], Any]) -> int:
    """The most that the tensors made by one call hold at once."""
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    recorded: Any = profile.kineto_results
    events = sorted(recorded.events(), key=lambda event: event.start_ns())
    return max(accumulate(x.nbytes() for x in events if x.name() == "[memory]"), default=0)


def forward_flops(config: NeRVConfig | HNeRVConfig, params: Any) -> int:
    """Of one frame's dense layers and convolutions, computed directly. Nothing is run."""
    weights = {name: x.to("meta") for name, x in to_torch(config, params).items()}
    with FlopCounterMode(display=False) as counter:
        if isinstance(config, HNeRVConfig):
            hnerv(config, weights, torch.empty(1, 3, *config.size[::-1], device="meta"))
        else:
            heads(config, weights, encode_times(config, 1).to("meta"))
    return counter.get_total_flops()


def peak_flops(dtype: str = "float32") -> float:
    """Per second, in a large matrix product by whichever library is faster."""
    ours = jax.device_put(np.ones((_SIDE, _SIDE), dtype))
    theirs = torch.ones(_SIDE, _SIDE, dtype=getattr(torch, dtype))
    square = jax.jit(lambda x: jax.lax.dot(x, x, preferred_element_type=np.float32))
    seconds = min(median_seconds(lambda: square(ours)), median_seconds(lambda: theirs @ theirs))
    return 2 * _SIDE**3 / seconds
