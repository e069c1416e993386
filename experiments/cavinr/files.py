"""CAVINR's studies of a trained model on whole clips, through the functions that users call."""

import dataclasses
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxnerv
from experiments.common.bench import Network, median_seconds, psnr, size_of, timed_fit
from jaxnerv.benchmark import classical
from jaxnerv.cavinr.scoring import thumbnail
from jaxnerv.fit.rendering import frames_of
from jaxnerv.format.container import NervFile
from jaxnerv.format.layout import time_codes
from jaxnerv.methods.options import ModelChoice
from jaxnerv.methods.tokens.method import load_pretrained
from jaxnerv.models import NeRVConfig
from jaxnerv.models.contract import View
from jaxnerv.models.table import config_from_dict
from jaxnerv.models.tiled import Tiling
from jaxnerv.tasks.upscaling import made_consistent
from jaxnerv.video import Video
from jaxnerv.video.pixels import resize

Outcome = tuple[dict[str, Any], dict[str, np.ndarray]]

BITS = (4, 5, 6, 7, 8)
REFINEMENTS = (0, 3, 10)
CODECS = {"x264": ("medium", (22, 28, 34, 40, 46)), "av1": ("6", (25, 38, 48, 56, 63))}
_NERV_SIZES = (600_000, 200_000)
_MOST_NERV_SECONDS = 20


@dataclasses.dataclass(frozen=True)
class FileStudy:
    """Each study takes one clip, and gives its figures and pictures of one frame."""

    weights: str | None

    def thumbnail(self, video: Video) -> Outcome:
        """A real file at its defaults, against a thumbnail of all the values that it stores."""
        frames = video.frames
        report, copy, axes = self._round_trip(video)
        small = thumbnail(frames, values=report.values)
        figures = {key: getattr(report, key) for key in ("psnr", "values", "bpp")}
        figures |= {"thumbnail_psnr": psnr(small, frames), "seams": seam_ratios(copy, frames, axes)}
        return figures, {"clip": frames[1], "thumbnail": small[1], "CAVINR": copy[1]}

    def bits(self, video: Video) -> Outcome:
        """Table 4, and what refining the tokens adds at 6 bits."""
        figures: dict[str, Any] = {}
        for label, option, values in (("cavinr", "bits", BITS), ("refined", "epochs", REFINEMENTS)):
            reports = {x: self._round_trip(video, **{option: x or None})[0] for x in values}
            figures[label] = {x: {"bytes": y.bytes, "psnr": y.psnr} for x, y in reports.items()}
        for codec, (preset, crfs) in CODECS.items():
            figures[codec] = {}
            for crf in crfs:
                with tempfile.TemporaryDirectory() as folder:
                    options: dict[str, Any] = {"codec": codec, "preset": preset, "crf": crf}
                    size, copy = classical.round_trip(video, Path(folder), **options)
                figures[codec][crf] = {"bytes": size, "psnr": psnr(copy, video.frames)}
        return figures, {}

    def upscale(self, video: Video) -> Outcome:
        """From a bicubic half size. Bicubic gets `upscale`'s back-projection too."""
        width, height = (side // 2 for side in size_of(video.frames))
        frames = video.frames[:, : 2 * height, : 2 * width]
        small = np.stack([resize(x, (width, height)) for x in frames])
        config, encode = self._encoder(small, zoom=2)
        codes, view = time_codes(config, len(small)), View(size_of(frames))
        bicubic = np.stack([resize(x, size_of(frames)) for x in small])
        upscaled: Any = jaxnerv.upscale(small, model="cavinr", weights=self.weights)
        results = {
            "bicubic": bicubic,
            "queries alone": np.stack(list(frames_of(config, encode(), codes, view))),
            "bicubic, back-projected": np.stack(list(map(made_consistent, bicubic, small))),
            "upscale": upscaled.frames,
        }
        pictures = {name: x[1] for name, x in ({"clip": frames} | results).items()}
        return {name: psnr(x, frames) for name, x in results.items()}, pictures

    def speed(self, video: Video) -> Outcome:
        """Figure 6: a forward pass, against the quickest NeRV fit that is as good. No compiling."""
        frames = video.frames
        config, encode = self._encoder(frames, zoom=1)
        network = Network(config, encode())
        codes = time_codes(config, len(frames))
        goal, forward = psnr(network.draw(codes), frames), median_seconds(encode, rounds=3)
        fits: list[dict[str, Any]] = []
        for params in _NERV_SIZES:
            limit = min((x["seconds"] for x in fits), default=_MOST_NERV_SECONDS)
            fits.append(_nerv_fit(frames, params, goal, seconds=limit))
        nerv = min(fits, key=lambda fit: (fit["psnr"] < goal, fit["seconds"]))
        return {
            "psnr": goal,
            "encode_seconds": forward,
            "decode_seconds": median_seconds(partial(network.draw, codes), rounds=1),
            "nerv": nerv,
            "times_slower": nerv["seconds"] / forward,
        }, {}

    def _encoder(self, frames: np.ndarray, *, zoom: int) -> tuple[Any, Any]:
        pretrained = load_pretrained(ModelChoice(weights=self.weights))
        config = pretrained.tiled(size_of(frames), len(frames), zoom)
        return config, partial(pretrained.first_params, config, frames, observe=lambda done: None)

    def _round_trip(self, video: Video, **options: Any) -> tuple[Any, np.ndarray, Any]:
        """The report, the first frames of the file, and its tiling."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "clip.nerv"
            report = jaxnerv.encode(video, path, model="cavinr", weights=self.weights, **options)
            axes = config_from_dict(NervFile(path).header.model).axes
            first = slice(min(2 * axes[0].step + 2, report.frames))
            return report, jaxnerv.decode(path, frames=first, weights=self.weights).frames, axes


def seam_ratios(copy: np.ndarray, frames: np.ndarray, axes: tuple[Tiling, ...]) -> list[float]:
    """Along time, height and width: how much more the error jumps where tiles meet than inside."""
    error, ratios = copy.astype(np.float32) - frames[: len(copy)], []
    for axis, tiling in enumerate(axes):
        jumps = np.square(np.diff(np.moveaxis(error, axis, 0), axis=0)).mean((1, 2, 3))
        after = np.arange(1, len(jumps) + 1)
        meets = (after % tiling.step <= tiling.overlap) & (after >= tiling.step)
        if meets.any():
            ratios.append(float(np.sqrt(jumps[meets].mean() / jumps[~meets].mean())))
    return ratios


def _nerv_fit(frames: np.ndarray, params: int, goal: float, *, seconds: float) -> dict[str, Any]:
    """The first of ever longer fits that reaches the goal, or that takes over `seconds`."""
    config, steps = NeRVConfig.solve(size=size_of(frames), params=params), 64
    while True:
        network, taken = timed_fit(config, frames, steps=steps)
        score = psnr(network.reconstruct(frames), frames)
        if score >= goal or taken > seconds:
            return {"params": params, "steps": steps, "psnr": score, "seconds": taken}
        steps = round(1.5 * steps)
