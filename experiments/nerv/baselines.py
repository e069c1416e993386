"""NeRV's tables 2 and 5: against pixel-wise networks, and against filters at denoising."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import jaxnerv
from experiments.common.bench import Bench, median_seconds, psnr, size_of, timed_fit
from experiments.common.result_cache import ResultCache
from jaxnerv.models import MODELS, ModelConfig

TABLE_2 = ("siren", "nerf", "nerv")
PIXELWISE_RATES = (5e-3, 1.5e-2, 4e-2, 0.1)
_TIMED_STEPS = 40
# The paper does not define its noises. This share of specks gives about its noisy frames' PSNR.
_SPECKS = 0.005
_GRAIN = 25
PAPER_NOISES = ("white", "black", "salt and pepper", "random")


def against_pixelwise(bench: Bench, frames: np.ndarray, budgets: Sequence[int]) -> list[Any]:
    """Table 2, at equal steps. Each model has the rate that suits it best at the first budget."""
    rows = []
    for name in TABLE_2:
        rates: Sequence[float] = PIXELWISE_RATES
        for params in budgets:
            config = MODELS[name].solve(size=size_of(frames), params=params, frames=len(frames))
            networks = {rate: bench.fit(config, frames, rate=rate) for rate in rates}
            scores = {rate: x.row["psnr"] for rate, x in networks.items()}
            best = max(scores, key=scores.__getitem__)
            row = {"model": name, "params": config.count_params(), "rate": best}
            rows.append(row | {"psnr": scores[best]} | speeds(config, frames))
            rates = [best]
    return rows


def speeds(config: ModelConfig, frames: np.ndarray) -> dict[str, float]:
    """They do not depend on the weights, so a brief fit will do."""
    network, training = timed_fit(config, frames, steps=_TIMED_STEPS)
    drawing = median_seconds(partial(network.draw, network.codes(frames)), rounds=3)
    return {
        "step_seconds": training / _TIMED_STEPS,
        "frames_per_second": len(frames) / drawing,
    }


def noisy(kind: str, frames: np.ndarray, seed: int) -> np.ndarray:
    """One of the paper's four kinds of specks, or Gaussian grain."""
    rng = np.random.default_rng([seed, *kind.encode()])
    if kind == "grain":
        return np.rint(frames + rng.normal(0, _GRAIN, frames.shape)).clip(0, 255).astype(np.uint8)
    pixels = (*frames.shape[:3], 1)
    specks: dict[str, Any] = {
        "white": 255,
        "black": 0,
        "salt and pepper": 255 * rng.integers(2, size=pixels),
        "random": rng.integers(256, size=frames.shape),
    }
    return np.where(rng.random(pixels) < _SPECKS, specks[kind], frames).astype(np.uint8)


def _windowed(reduce: Callable[..., Any], frames: np.ndarray, side: int) -> np.ndarray:
    padded = np.pad(frames, [(0, 0), *[(side // 2,) * 2] * 2, (0, 0)], mode="symmetric")
    windows = sliding_window_view(padded, (side, side), (1, 2))  # type: ignore[call-overload]
    return np.rint(reduce(windows, axis=(-2, -1))).astype(np.uint8)


def _gaussian(frames: np.ndarray, sigma: float) -> np.ndarray:
    taps = np.exp(-0.5 * (np.arange(-3, 4) / sigma) ** 2)
    taps /= taps.sum()
    return _windowed(lambda windows, axis: windows @ taps @ taps, frames, len(taps))


FILTERS: dict[str, tuple[Callable[..., np.ndarray], tuple[float, ...]]] = {
    "Gaussian": (_gaussian, (0.4, 0.5, 0.6, 0.7, 0.8, 1.0)),
    "uniform": (partial(_windowed, np.mean), (3, 5)),
    "median": (partial(_windowed, np.median), (3, 5)),
    "minimum": (partial(_windowed, np.min), (3, 5)),
    "maximum": (partial(_windowed, np.max), (3, 5)),
}


def denoised(cache: ResultCache, given: np.ndarray, budget: dict[str, Any]) -> np.ndarray:
    denoise: Any = partial(jaxnerv.denoise, given, **budget)
    return cache.arrays("a noisy clip", (given, budget), lambda: denoise().frames)


def against_filters(
    cache: ResultCache, frames: np.ndarray, **budget: Any
) -> tuple[dict[str, dict[str, float]], list[dict[str, np.ndarray]]]:
    """Table 5, with pictures. Each filter takes its best size, chosen with the clean frames."""
    scores, sheet = {}, []
    for kind in (*PAPER_NOISES, "grain"):
        given = noisy(kind, frames, budget["seed"])
        results = {"noisy": given}
        for name, (apply, settings) in FILTERS.items():
            results[name] = max((apply(given, x) for x in settings), key=lambda x: psnr(x, frames))
        results["NeRV"] = denoised(cache, given, budget)
        scores[kind] = {name: psnr(x, frames) for name, x in results.items()}
        shown = {"clean": frames, kind: given} | {
            x: results[x] for x in ("Gaussian", "median", "NeRV")
        }
        sheet.append({name: x[len(frames) // 2] for name, x in shown.items()})
    return scores, sheet
