"""Scores a hypernetwork on unseen clips, beside thumbnails that store as many values."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
from einops import rearrange
from jax import Array, lax

from jaxnerv import metrics
from jaxnerv.cavinr.trained import TrainedModel
from jaxnerv.models.contract import PyTree
from jaxnerv.models.hypernetwork import HypernetworkConfig
from jaxnerv.video.pixels import resize


def score_model(trained: TrainedModel, clips: Iterable[np.ndarray]) -> dict[str, Any]:
    """Means over uint8 clips that are whole numbers of the model's, side by side."""
    config, params, rows = trained.config, jax.device_put(trained.params), []
    for clip in clips:
        values = config.values * math.prod(clip.shape[1:3]) // math.prod(config.clip_size)
        pair = _by_tiles(config, params, clip), thumbnail(clip, values=values)
        rows.append([_scores(copy, clip) for copy in pair])
    (psnr, ssim), (thumbnail_psnr, _) = np.mean(rows, 0).tolist()
    return {"clips": len(rows), "psnr": psnr, "ssim": ssim, "thumbnail_psnr": thumbnail_psnr}


def thumbnail(frames: np.ndarray, *, values: int) -> np.ndarray:
    """The frames shrunk to at least so many values in all, and enlarged again, both bicubically."""
    count, height, width, _ = frames.shape
    rows = max(round(height * math.sqrt(values / frames.size)), 1)
    small = math.ceil(values / (3 * count * rows)), rows
    return np.stack([resize(resize(frame, small), (width, height)) for frame in frames])


@partial(jax.jit, static_argnums=0)
def _by_tiles(config: HypernetworkConfig, params: PyTree, clip: Array) -> Array:
    width, height = config.clip_size
    tiles = rearrange(metrics.to_float(clip), "t (r y) (c x) k -> (r c) t y x k", y=height, x=width)
    drawn = lax.map(partial(config.build().apply, {"params": params}), tiles)
    whole = rearrange(drawn, "(r c) t y x k -> t (r y) (c x) k", r=clip.shape[1] // height)
    return metrics.to_uint8(whole)


@jax.jit
def _scores(copy: Array, clip: Array) -> tuple[Array, Array]:
    return metrics.psnr(copy, clip).mean(), metrics.ssim(copy, clip).mean()
