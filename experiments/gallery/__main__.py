"""Makes the manual's gallery from open clips: videos of two halves, with their scores."""

import dataclasses
import sys
import tempfile
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image

import jaxnerv
from experiments.assets.samples import FORENSICS, IMAGEIO, KIVY
from experiments.common.bench import psnr, size_of
from experiments.common.provenance import write_results
from jaxnerv.cli.shell import CommonFlags, Result, execute
from jaxnerv.metanerv.whole import VideoFitter
from jaxnerv.outputs import atomic_output
from jaxnerv.video.notices import Notices
from jaxnerv.video.writers.encoded import write_movie

_SHOWN, _CRF, _SIGMA = (640, 360), 22, 25
Halves = tuple[np.ndarray, np.ndarray, Result]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(CommonFlags):
    """Writes a video and a picture for each method."""

    sources: Path
    """The folder of unpacked packages that experiments.assets.samples describes."""
    out: Path = Path("runs/gallery")
    """The folder for them and the results."""


def compressed(frames: np.ndarray) -> Halves:
    with tempfile.TemporaryDirectory() as folder:
        report = jaxnerv.encode(frames, file := Path(folder, "clip.nerv"))
        return frames, jaxnerv.decode(file).frames, {"bytes": report.bytes, "bpp": report.bpp}


def fitted(frames: np.ndarray) -> Halves:
    fitter = VideoFitter(learned=jaxnerv.load_start("general"))
    return frames, np.stack(list(fitter.fit("clip", frames, size_of(frames)))), {}


def denoised(frames: np.ndarray) -> Halves:
    noisy = np.rint(np.random.default_rng(0).normal(frames, _SIGMA)).clip(0, 255).astype(np.uint8)
    result = jaxnerv.denoise(noisy)
    assert result is not None
    return noisy, result.frames, {"input_psnr": psnr(noisy, frames)}


ITEMS = {
    "encode": (compressed, f"{IMAGEIO}/cockatoo.mp4", slice(185, 215)),
    "adapt": (fitted, f"{FORENSICS}/movie1/VID_20191220_170832.mp4", slice(30)),
    "denoise": (denoised, f"{KIVY}/cityCC0.mpg", slice(60, 90)),
}


def _write(path: Path, left: np.ndarray, right: np.ndarray, fps: float) -> None:
    """The middle of both at their own scale, side by side."""
    halves = np.concatenate([jaxnerv.read_video(x, crop=_SHOWN).frames for x in (left, right)], 2)
    Image.fromarray(halves[0]).save(path.with_suffix(".jpg"), quality=90)
    with atomic_output(path.with_suffix(".mp4")) as temporary:
        write_movie(
            temporary,
            iter(halves),
            suffix=".mp4",
            size=size_of(halves),
            timing=Fraction(round(fps)),
            pixel_aspect=Fraction(1),
            notices=Notices(path.name),
            crf=_CRF,
        )


def run(flags: Flags) -> Result:
    flags.out.mkdir(parents=True, exist_ok=True)
    rows = {}
    for name, (method, source, part) in ITEMS.items():
        video = jaxnerv.read_video(flags.sources / source, frames=part)
        left, right, figures = method(video.frames)
        _write(flags.out / name, left, right, video.fps)
        rows[name] = {"shape": right.shape[:3], "psnr": psnr(right, video.frames)} | figures
    return write_results(flags.out, "gallery", {"rows": rows})


def summary(result: Result) -> str:
    return "\n".join(f"{name}: {row['psnr']:.2f} dB" for name, row in result["rows"].items())


def main(arguments: Sequence[str] | None = None) -> int:
    return execute(Flags, run, summary, arguments, prog="python -m experiments.gallery")


if __name__ == "__main__":
    sys.exit(main())
