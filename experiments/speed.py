"""Times a second-order MetaNeRV outer step beside its PyTorch twin, interleaved in one process."""

import dataclasses
import math
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

from experiments.provenance import write_results
from jaxnerv import learn
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.errors import InputError
from jaxnerv.models import NeRVConfig
from jaxnerv.run.devices import choose_devices, core_count
from jaxnerv.run.driver import parallel_step, replicate
from jaxnerv.video.clips import ClipSet, ClipShape
from jaxnerv.video.datasets import SAMPLES, find_clips

Step = Callable[[], tuple[float, float]]

MODEL = NeRVConfig(
    size=(80, 60), strides=(5, 2, 2), widths=(32, 16, 16), seed_width=32, stem=64, all_heads=True
)
_FRAMES, _INNER_STEPS, _INNER_RATE = 8, 3, 0.05
_STEPS_PER_TURN = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """One outer step on the CPU: 8 frames of 80x60, three inner steps, three heads."""

    out: Path = Path("runs/speed")
    """The folder for results.json."""
    rounds: int = 20
    """How often each contender gets its turn."""


def our_step(params: object, frames: np.ndarray, *, unroll: bool) -> Step:
    """The driver's step on one device, which returns its loss and gradient norm."""
    optimiser = learn.meta_optimiser(weights=1e-3, rates=2e-2)
    start = learn.init_start(params, steps=_INNER_STEPS, rate=_INNER_RATE)
    devices = jax.devices("cpu")[:1]
    state = replicate(learn.init_state(start, optimiser), devices)
    objective = partial(learn.meta_loss, learn.clip_loss(MODEL), unroll=unroll)
    step_fn = parallel_step(objective, optimiser, devices)
    batch = jax.tree.map(lambda x: x[None, None], learn.make_clip(MODEL, frames))

    def step() -> tuple[float, float]:
        nonlocal state
        state, report = jax.block_until_ready(step_fn(state, batch))
        return float(report.loss), float(report.grad_norm)

    return step


def run(flags: Flags) -> Result:
    try:
        import torch

        from experiments.torch_twin import make_meta_step
    except ImportError as error:
        raise InputError('The benchmark needs PyTorch: pip install ".[bench]"') from error
    if flags.rounds < 1:
        raise InputError(f"--rounds must be above zero, not {flags.rounds}.")
    choose_devices(cpu_devices=1)
    torch.set_num_threads(core_count())
    shape = ClipShape(size=MODEL.size, frames=_FRAMES, stride=2)
    _, frames = next(ClipSet(find_clips(SAMPLES / "train"), shape).openings())
    params = jax.device_get(jax.jit(MODEL.init)(jax.random.key(0)))
    twin = partial(make_meta_step, MODEL, params, frames, rate=_INNER_RATE, steps=_INNER_STEPS)
    contenders = {
        "jaxnerv": our_step(params, frames, unroll=True),
        "jaxnerv, rolled loop": our_step(params, frames, unroll=False),
        "pytorch, depthwise SSIM": twin(blur="depthwise"),
        "pytorch, banded SSIM": twin(blur="banded"),
    }

    first_call, answers = {}, {}
    for name, step in contenders.items():
        first_call[name], answers[name] = _timed(step)
        pairs = zip(answers[name], answers["jaxnerv"], strict=True)
        if not all(math.isclose(*pair, rel_tol=1e-3) for pair in pairs):
            raise RuntimeError(f"The contenders compute different steps: {answers}")
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(flags.rounds):
        for name, step in contenders.items():
            step()  # untimed: the last contender's threads are still spinning, and caches are cold
            seconds[name] += [_timed(step)[0] for _ in range(_STEPS_PER_TURN)]

    ours = statistics.median(seconds["jaxnerv"])
    rows = [
        {
            "name": name,
            "median_seconds": round(statistics.median(times), 4),
            "least_seconds": round(min(times), 4),
            "time_over_ours": round(statistics.median(times) / ours, 2),
            "first_call_seconds": round(first_call[name], 1),
        }
        for name, times in seconds.items()
    ]
    return write_results(flags.out, "speed", {"torch": torch.__version__, "meta_step": rows})


def _timed(step: Step) -> tuple[float, tuple[float, float]]:
    began = time.perf_counter()
    answer = step()
    return time.perf_counter() - began, answer


def summary(result: Result) -> str:
    return "\n".join(
        f"{row['name']:<24} {1e3 * row['median_seconds']:6.0f} ms  {row['time_over_ours']:.2f}×"
        for row in result["meta_step"]
    )


if __name__ == "__main__":
    sys.exit(execute(Flags, run, summary, prog="python -m experiments.speed"))
