"""DNeRV's experiments on one clip. Each gives its figures, and pictures of one frame."""

import dataclasses
from functools import cached_property, partial
from typing import Any

import numpy as np

import jaxnerv
from experiments.common.bench import Bench, blend, psnr, size_of
from experiments.dnerv.flow import FlowDNeRVConfig
from jaxnerv.benchmark.masks import hole_of
from jaxnerv.errors import InputError
from jaxnerv.fit.rendering import blended_codes
from jaxnerv.learn.recipes import DNERV_ADAN, DNERV_PAPER
from jaxnerv.models import MODELS, DNeRVConfig, ModelConfig
from jaxnerv.restoration.smooth_fill import fill_hidden
from jaxnerv.tasks.interpolation import following_frames

Outcome = tuple[dict[str, Any], dict[str, np.ndarray]]

ALL_COUNTED, PAPER_COUNTED = "DNeRV", "DNeRV, differences free"
_FRAME_DIFFERENCES = 2 * 40 * 80  # the paper's embedding, whatever the model's size
FREE_SHARE = 2.42  # just over what they add to its smallest model, 0.35M on 132 frames


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """One clip and one budget of stored values."""

    bench: Bench
    frames: np.ndarray
    params: int
    free_share: float = FREE_SHARE
    """The most that uncounted differences add to the budget, as a share of it."""
    encoder_width: int | None = None
    """In place of the solver's."""

    def solve(self, name: str, *, extra: int = 0, **options: Any) -> Any:
        size, count = size_of(self.frames), len(self.frames)
        if self.encoder_width and name in ("hnerv", "dnerv"):
            options["encoder_width"] = self.encoder_width
        return MODELS[name].solve(size=size, params=self.params + extra, frames=count, **options)

    @cached_property
    def hybrids(self) -> dict[str, Any]:
        """HNeRV, and DNeRV by both ways of counting, all with one content embedding."""
        hnerv = self.solve("hnerv")
        dnerv = self.solve("dnerv")
        content = {"strides": hnerv.strides, "embedding_width": hnerv.embedding_width}
        count = len(self.frames)
        free = with_free_differences(dnerv, frames=count, most=self.free_share * self.params)
        extra, strides = free.difference_values(count), free.difference_strides
        return {
            "HNeRV": hnerv,
            ALL_COUNTED: dnerv,
            PAPER_COUNTED: self.solve("dnerv", extra=extra, difference_strides=strides, **content),
        }

    def regression(self) -> Outcome:
        """Table 1. The last HNeRV is as large as DNeRV with its free differences."""
        extra = self.hybrids[PAPER_COUNTED].difference_values(len(self.frames))
        configs = {"NeRV": self.solve("nerv"), "FFNeRV": self.solve("ffnerv"), **self.hybrids}
        configs["HNeRV, as large"] = self.solve("hnerv", extra=extra)
        return self._fitted(configs)

    def held_out(self) -> Outcome:
        """Table 12: only the even frames are targets, and the odd ones then go into the encoder.

        DNeRV's inputs in training include differences to the odd frames. For `apart_psnr`, the
        even and the odd frames are two clips, so that training sees nothing of the odd.
        """
        rows, pictures = {}, self._truth()
        even, odd = self.frames[::2], self.frames[1::2]
        for name, network in self.bench.run(self.hybrids, self.frames, hold_out=2).items():
            rows[name] = {"psnr": network.row["unseen_psnr"], "seen_psnr": network.row["psnr"]}
            pictures[name] = network.reconstruct(self.frames)[self._shown]
            if isinstance(network.config, DNeRVConfig):
                apart = self.bench.fit(network.config, even)
                rows[name]["apart_psnr"] = psnr(apart.reconstruct(odd), odd)
        return rows, pictures

    def interpolation(self) -> Outcome:
        """The odd frames, which nothing sees. `codes_psnr` is without the correction."""
        given = self.frames[::2]
        truth, halves = self.frames[1 : 2 * len(given) - 1 : 2], np.arange(len(given) - 1) + 0.5
        blended = blend(given[:-1], given[1:])
        rows: dict[str, Any] = {"frame blending": {"psnr": psnr(blended, truth)}}
        pictures = self._truth() | {"frame blending": blended[self._shown // 2]}
        moved: Any = jaxnerv.interpolate(given, epochs=20)
        rows["fitted motion"] = {"psnr": psnr(moved.frames[1:-1:2], truth)}
        pictures["fitted motion"] = moved.frames[self._shown]
        configs = {
            "NeRV": self.solve("nerv").smooth_in_time(len(given)),
            "FFNeRV": MODELS["ffnerv"].solve(
                size=size_of(given), params=self.params, frames=len(given)
            ),
            **{name: self.hybrids[name] for name in ("HNeRV", ALL_COUNTED)},
        }
        for name, network in self.bench.run(configs, given).items():
            config, codes = network.config, network.codes(given)
            made = list(following_frames(config, network.params, codes, given, factor=2))
            alone = network.draw(blended_codes(codes, halves))
            rows[name] = {
                "psnr": psnr(np.stack(made[::2]), truth),
                "codes_psnr": psnr(alone, truth),
            }
            pictures[name] = made[self._shown - 1]
        return rows, pictures

    def inpainting(self, mask: str) -> Outcome:
        """Table 2's protocol, which trains on the clean clip, and the user's, which cannot."""
        hole = hole_of(mask, *self.frames.shape[:3])
        holes = np.broadcast_to(hole, self.frames.shape[:3])
        damaged = np.where(holes[..., None], np.uint8(0), self.frames)
        results = {"smooth fill": fill_hidden(damaged, ~holes)}
        for name, network in self.bench.run(self.hybrids, self.frames).items():
            results[f"{name}: clean"] = network.reconstruct(damaged)
        for name in ("HNeRV", ALL_COUNTED):
            results[f"{name}: damaged"] = self._inpainted(self.hybrids[name], damaged, hole)

        def inside(frames: np.ndarray) -> np.ndarray:
            return frames[holes].reshape(len(frames), 1, -1, 3)

        rows = {
            name: {"psnr": psnr(x, self.frames), "hole_psnr": psnr(inside(x), inside(self.frames))}
            for name, x in results.items()
        }
        shown = {"input": damaged} | {k: x for k, x in results.items() if PAPER_COUNTED not in k}
        return rows, {name: x[self._shown] for name, x in shown.items()}

    def fusion(self) -> Outcome:
        """Table 3, with every variant solved anew for the budget."""
        base: DNeRVConfig = self.hybrids[ALL_COUNTED]
        configs = {"CCU": base} | {x: self.solve("dnerv", fusion=x) for x in ("sum", "conv")}
        for name, move in (("CCU, a stage earlier", -1), ("CCU, a stage later", 1)):
            if 1 <= base.fusion_stage + move <= len(base.strides):
                configs[name] = self.solve("dnerv", fusion_stage=base.fusion_stage + move)
        return self._fitted(configs)

    def options(self) -> Outcome:
        """Tables 4 and 10, and a difference embedding of half the width and height."""
        base: DNeRVConfig = self.hybrids[ALL_COUNTED]
        kinds: Any = ("both", "backward", "central", "second_order")
        configs = {kind: dataclasses.replace(base, differences=kind) for kind in kinds}
        configs["coarser"] = self.solve("dnerv", difference_strides=(*base.difference_strides, 2))
        rows, pictures = self._fitted(configs)
        for name, recipe in (("Adam 5e-4", DNERV_PAPER), ("Adan 3e-3", DNERV_ADAN)):
            rows |= self._fitted({name: base}, recipe=recipe)[0]
        return rows, pictures

    def flow(self) -> Outcome:
        """Section 9.4."""
        base = self.hybrids[ALL_COUNTED]
        return self._fitted({ALL_COUNTED: base, "DNeRV on flow": FlowDNeRVConfig(**vars(base))})

    def pruning(self) -> Outcome:
        """Table 11, from real files, with no training after the pruning."""
        base = {ALL_COUNTED: self.hybrids[ALL_COUNTED]}
        rows, pictures = self._fitted(base)
        for share in (0.0, 0.1, 0.2):
            row = self.bench.run(base, self.frames, prune=share)[ALL_COUNTED].row
            rows[f"8 bits, {share:.0%} pruned"] = {"psnr": row["file_psnr"], "bytes": row["bytes"]}
        return rows, pictures

    @property
    def _shown(self) -> int:
        """An odd frame, near the middle."""
        return (len(self.frames) - 2) // 2 | 1

    def _truth(self) -> dict[str, np.ndarray]:
        return {"truth": self.frames[self._shown]}

    def _fitted(self, configs: dict[str, Any], **options: Any) -> Outcome:
        rows, pictures = {}, self._truth()
        for name, network in self.bench.run(configs, self.frames, **options).items():
            rows[name] = {key: network.row[key] for key in ("psnr", "values")}
            pictures[name] = network.reconstruct(self.frames)[self._shown]
        return rows, pictures

    def _inpainted(self, config: ModelConfig, damaged: np.ndarray, hole: np.ndarray) -> np.ndarray:
        epochs, seed = max(self.bench.steps // len(damaged), 1), self.bench.seed
        inpaint: Any = partial(jaxnerv.inpaint, mask=hole, model=config, epochs=epochs, seed=seed)
        inputs = config, damaged, hole, epochs, seed
        return self.bench.cache.arrays("inpainting", inputs, lambda: inpaint(damaged).frames)


def with_free_differences(config: DNeRVConfig, *, frames: int, most: float) -> DNeRVConfig:
    """With the finest differences that are no larger than the paper's, nor than `most` values."""
    for factor in range(1, max(config.size)):
        finer = dataclasses.replace(config, difference_strides=(config.fusion_scale * factor,))
        if finer.difference_values(frames) <= min(frames * _FRAME_DIFFERENCES, most):
            return finer
    raise InputError("The differences need more values than that. Raise --free-share or --params.")
