"""CNeRV's other tables, each a list of the benchmark's runs on one clip."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.cnerv.baselines import ConvVAEConfig, FFNConfig, MLFConfig, VariationalRecipe
from experiments.common.bench import Bench, psnr, size_of
from jaxnerv.benchmark import Protocol, classical
from jaxnerv.learn.recipes import FROM_RANDOM
from jaxnerv.models import MODELS, ModelConfig
from jaxnerv.video import read_video

Rows = dict[str, dict[str, Any]]

HOLD_OUT = 5


def seen_of(frames: np.ndarray) -> np.ndarray:
    return Protocol(hold_out=HOLD_OUT).seen(len(frames))


def configs_for(frames: np.ndarray, params: int) -> dict[str, ModelConfig]:
    """NeRV has the paper's encoding, and again one without the waves that frames cannot sample."""
    budget = _budget(frames, params)
    nerv: Any = MODELS["nerv"].solve(**budget, levels=80)
    levels = nerv.smooth_in_time(len(frames)).levels
    return {
        "NeRV": nerv,
        "NeRV, smooth": MODELS["nerv"].solve(**budget, levels=levels),
        "ConvAE": MODELS["convae"].solve(**budget),
        "CNeRV": MODELS["cnerv"].solve(**budget),
    }


def baselines(bench: Bench, frames: np.ndarray, params: int) -> Rows:
    """Table 8."""
    kinds: Any = {
        "FFN": FFNConfig,
        "MLF": MLFConfig,
        "ConvAE": MODELS["convae"],
        "CNeRV": MODELS["cnerv"],
    }
    budget = _budget(frames, params)
    rows = _scores(bench, {name: x.solve(**budget) for name, x in kinds.items()}, frames)
    recipe = VariationalRecipe(**vars(FROM_RANDOM))
    return rows | _scores(bench, {"ConvVAE": ConvVAEConfig.solve(**budget)}, frames, recipe=recipe)


def shuffled(bench: Bench, frames: np.ndarray, params: int) -> Rows:
    """Tables 14 and 6: frames in no order are a set of pictures. The same ones are held out."""
    order, random = np.arange(len(frames)), np.random.default_rng(bench.seed)
    is_seen = seen_of(frames)
    order[is_seen] = random.permutation(order[is_seen])
    configs = {k: x for k, x in configs_for(frames, params).items() if k in ("NeRV", "CNeRV")}
    renamed = {f"{name}, shuffled": x for name, x in configs.items()}
    return _scores(bench, configs, frames) | _scores(bench, renamed, frames[order])


def rate(bench: Bench, frames: np.ndarray, params: int) -> Rows:
    """Figure 7: the bits of the unseen frames alone, which x264 and x265 code as one clip."""
    config, rows = MODELS["cnerv"].solve(**_budget(frames, params)), {}
    for bits in (4, 6, 8):
        row = bench.fit(config, frames, hold_out=HOLD_OUT, code_bits=bits).row
        rows[f"CNeRV, {bits} bits"] = {"bpp": row["unseen_bpp"], "psnr": row["unseen_file_psnr"]}
    unseen = read_video(frames[~seen_of(frames)])
    with tempfile.TemporaryDirectory() as folder:
        for codec, crf in ((x, y) for x in ("x264", "x265") for y in (44, 38, 32)):
            size, copy = classical.round_trip(
                unseen, Path(folder), codec=codec, preset="veryslow", crf=crf
            )
            scores = {"bpp": 8 * size / copy[..., 0].size, "psnr": psnr(copy, unseen.frames)}
            rows[f"{codec}, CRF {crf}"] = scores
    return rows


def _budget(frames: np.ndarray, params: int) -> dict[str, Any]:
    return {"size": size_of(frames), "params": params, "frames": len(frames)}


def _scores(bench: Bench, models: dict[str, Any], frames: np.ndarray, **conditions: Any) -> Rows:
    networks = bench.run(models, frames, hold_out=HOLD_OUT, **conditions)
    kept = "values", "psnr", "unseen_psnr"
    return {name: {key: x.row[key] for key in kept} for name, x in networks.items()}
