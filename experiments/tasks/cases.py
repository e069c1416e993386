"""Each task's ways to damage a clip, with the peers that are to be beaten on each."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxnerv
from experiments.tasks import peers
from jaxnerv.benchmark.masks import hole_of
from jaxnerv.codec.comparison import IDENTICAL
from jaxnerv.restoration import damage
from jaxnerv.restoration.smooth_fill import fill_hidden

_LEAST_FILTERED = 10  # the noise level from which filters are tried
_CRF = 23  # FFmpeg's default


@dataclasses.dataclass(frozen=True, kw_only=True)
class Case:
    name: str
    given: np.ndarray
    truth: np.ndarray
    """Of the frames that are scored."""
    peers: Callable[["Case"], dict[str, Any]]
    """Their PSNRs by name, and any notes."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    scored: slice = dataclasses.field(default_factory=lambda: slice(None))

    def ours(self, task: str, **options: Any) -> np.ndarray:
        return getattr(jaxnerv, task)(self.given, **self.options, **options).frames[self.scored]

    def psnr(self, frames: np.ndarray) -> float:
        """The mean over frames, of 8-bit RGB; inside the holes, if there are any."""
        area = self.options.get("mask", np.s_[:])
        pairs = zip(frames, self.truth, strict=True)
        errors = [
            np.mean((np.rint(x[area]).clip(0, 255) - y[area].astype(float)) ** 2) for x, y in pairs
        ]
        return float(np.mean([10 * np.log10(255**2 / x) if x else IDENTICAL for x in errors]))


def denoise(clean: np.ndarray) -> Iterator[Case]:
    def rivals(level: float, case: Case) -> dict[str, Any]:
        found: dict[str, Any] = {"input": case.psnr(case.given)}
        if level >= _LEAST_FILTERED:
            options, frames = peers.best_denoising(case.given, clean, level)
            found |= {"best filter": case.psnr(frames), "filter": options}
        return found

    def case(name: str, noisy: np.ndarray, level: float = 0) -> Case:
        return Case(name=name, given=noisy, truth=clean, peers=partial(rivals, level))

    random = np.random.default_rng(0)
    yield case("clean", clean)
    for level in (2, 5, 10, 25, 50):
        yield case(f"σ {level}", damage.with_white_noise(random, clean, level), level)
    grainy = damage.with_grain(random, clean, 12, size=0.6, colour=0.5, shot=0.5)
    yield case("grain", grainy)
    yield case("grain through x264", damage.through_x264(grainy, _CRF))
    specks = random.random((*clean.shape[:3], 1), np.float32)
    yield case("specks", np.where(specks < 0.04, np.uint8(255) * (specks < 0.02), clean))


def interpolate(clean: np.ndarray) -> Iterator[Case]:
    def rivals(case: Case) -> dict[str, Any]:
        scores = {x: case.psnr(peers.minterpolated(case.given, x)) for x in peers.INTERPOLATORS}
        return {"minterpolate": max(scores.values()), "filter": max(scores, key=scores.__getitem__)}

    new = slice(1, len(clean) - 1, 2)
    yield Case(
        name="every other frame", given=clean[::2], truth=clean[new], peers=rivals, scored=new
    )


def inpaint(clean: np.ndarray) -> Iterator[Case]:
    def rivals(case: Case) -> dict[str, Any]:
        visible = np.broadcast_to(~case.options["mask"], clean.shape[:3])
        return {"smooth fill": case.psnr(fill_hidden(case.given, visible))}

    for name in ("central", "dispersed"):
        hole = hole_of(name, *clean.shape[:3])
        given = clean * ~hole[..., None]
        yield Case(name=name, given=given, truth=clean, peers=rivals, options={"mask": hole})


def upscale(clean: np.ndarray) -> Iterator[Case]:
    clean = clean[:, : clean.shape[1] // 4 * 4, : clean.shape[2] // 4 * 4]
    size = clean.shape[2], clean.shape[1]

    def rivals(method: str, case: Case) -> dict[str, Any]:
        rounds = peers.back_projected(case.given, size, method)
        return {
            "Lanczos": case.psnr(peers.resized(case.given, size, "lanczos")),
            "back-projected bicubic": max(map(case.psnr, rounds)),
        }

    for factor in (2, 4):
        for name, method in (("bicubic", "bicubic"), ("area", "box"), ("x264", "bicubic")):
            small = damage.shrunk(clean, factor, method)
            yield Case(
                name=f"by {factor}, {name}",
                given=damage.through_x264(small, _CRF) if name == "x264" else small,
                truth=clean,
                peers=partial(rivals, method),
                options={"factor": factor},
            )


CASES = {"denoise": denoise, "inpaint": inpaint, "interpolate": interpolate, "upscale": upscale}
