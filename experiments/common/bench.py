"""An experiment's runs of the benchmark, and how their pictures are drawn, scored and timed."""

import dataclasses
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.common.result_cache import ResultCache
from jaxnerv import benchmark
from jaxnerv.codec.comparison import mean_scores
from jaxnerv.fit.rendering import codes_of, frames_of
from jaxnerv.fit.training import Budget, fit_frames
from jaxnerv.learn import make_clip
from jaxnerv.learn.recipes import FROM_RANDOM
from jaxnerv.models.contract import ModelConfig, PyTree


@dataclasses.dataclass(frozen=True)
class Network:
    """A fitted model, with its encoder and before any quantisation."""

    config: ModelConfig
    params: PyTree
    row: dict[str, Any] = dataclasses.field(default_factory=dict)
    """What the benchmark measured of it."""

    def codes(self, frames: np.ndarray) -> PyTree:
        """Of any clip, seen in training or not."""
        inputs = make_clip(self.config, frames).inputs
        return codes_of(self.config, self.params, inputs, range(len(frames)))

    def draw(self, codes: PyTree) -> np.ndarray:
        return np.stack(list(frames_of(self.config, self.params, codes)))

    def reconstruct(self, frames: np.ndarray) -> np.ndarray:
        return self.draw(self.codes(frames))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bench:
    """Runs of `jaxnerv.benchmark` in one folder, with the same number of steps and seed."""

    cache: ResultCache
    steps: int
    seed: int

    def run(
        self, models: Mapping[str, ModelConfig], frames: np.ndarray, **conditions: Any
    ) -> dict[str, Network]:
        """The conditions are fields of a `Protocol`. A fit that an earlier run made is reused."""
        protocol = benchmark.Protocol(seed=self.seed, **conditions)
        epochs = self.steps / int(protocol.seen(len(frames)).sum())
        protocol, out = (
            dataclasses.replace(protocol, epochs=epochs),
            self.cache.folder / "benchmark",
        )
        with tempfile.TemporaryDirectory() as folder:
            np.save(clip := Path(folder, "clip.npy"), frames)
            rows = benchmark.run([clip], models, out, protocol=protocol, anchors=())["rows"]
        weights = (jax.device_put(benchmark.load_weights(out / x["weights"])) for x in rows)
        return {x["model"]: Network(models[x["model"]], next(weights), x) for x in rows}

    def fit(self, config: ModelConfig, frames: np.ndarray, **conditions: Any) -> Network:
        """A run of one model."""
        return self.run({"model": config}, frames, **conditions)["model"]


def psnr(copy: np.ndarray, frames: np.ndarray) -> float:
    return mean_scores(copy, frames, ("psnr",))["psnr"]


def blend(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The mean of two uint8 frames."""
    return np.rint(before / 2 + after / 2).astype(np.uint8)


def median_seconds(work: Callable[[], Any], *, rounds: int = 5) -> float:
    """After one call that compiles."""
    timings = []
    for _ in range(rounds + 1):
        began = time.perf_counter()
        jax.block_until_ready(work())
        timings.append(time.perf_counter() - began)
    return float(np.median(timings[1:]))


def timed_fit(config: ModelConfig, frames: np.ndarray, *, steps: int) -> tuple[Network, float]:
    """A fit by the codec's recipe, and its seconds after compiling."""
    times: list[float] = []
    fitted = fit_frames(
        jax.random.key(0),
        config,
        frames,
        budget=Budget(steps=steps),
        recipe=FROM_RANDOM,
        observe=lambda _: times.append(time.perf_counter()),
    )
    return Network(config, fitted.params), times[-1] - times[0]


def compiled_bytes(compiled: Any) -> int:
    """Arguments, outputs and scratch memory, by XLA's analysis. Nothing is allocated."""
    used = compiled.memory_analysis()
    return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes


def size_of(frames: np.ndarray) -> tuple[int, int]:
    return frames.shape[2], frames.shape[1]


def describe_clip(frames: np.ndarray) -> dict[str, Any]:
    """Its shape, and how like each frame is to the next: the lower, the more motion."""
    return {
        "frames": len(frames),
        "size": size_of(frames),
        "neighbour_psnr": psnr(frames[1:], frames[:-1]),
    }
