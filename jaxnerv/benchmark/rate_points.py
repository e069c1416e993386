"""One point of a codec's rate curve: x264, x265, AV1, or ours that follow no protocol."""

import dataclasses
import time
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax

from jaxnerv import __version__
from jaxnerv.benchmark import classical, scores
from jaxnerv.benchmark.identity import digest_of
from jaxnerv.benchmark.videos import NamedVideo
from jaxnerv.codec.decoding import open_any
from jaxnerv.codec.encoding import encode
from jaxnerv.errors import InputError
from jaxnerv.outputs import atomic_output
from jaxnerv.video import Video

_X26X_PRESETS = ("medium", *classical.PRESETS)
_PRESETS = {"x264": _X26X_PRESETS, "x265": _X26X_PRESETS, "av1": ("6", *map(str, range(14)))}
_AV1_CRF, _AV1_MOST_CRF = 1.4, 63  # its scale is longer


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnchorJob:
    labels: dict[str, str]
    video: NamedVideo
    codec: str
    preset: str
    crf: int

    @property
    def suffix(self) -> str:
        return f".{classical.CODECS[self.codec][1]}"

    def digest(self, pixels: str) -> str:
        return digest_of(self.labels, pixels, version("av"))

    def measure(self, video: Video, path: Path, devices: Sequence[jax.Device]) -> scores.Row:
        began = time.monotonic()
        with atomic_output(path) as temporary:
            classical.write_stream(
                video, temporary, codec=self.codec, preset=self.preset, crf=self.crf
            )
        seconds = time.monotonic() - began
        decode = partial(classical.read_stream, path, self.video.size)
        found = scores.file_scores(path, decode, video.frames)
        return found | {"drawing_fps": None, "encode_seconds": seconds}


@dataclasses.dataclass(frozen=True, kw_only=True)
class MethodJob:
    labels: dict[str, str]
    video: NamedVideo
    quality: float | None
    suffix: str = ".nerv"

    def digest(self, pixels: str) -> str:
        return digest_of(self.labels, pixels, __version__)

    def measure(self, video: Video, path: Path, devices: Sequence[jax.Device]) -> scores.Row:
        model = self.labels["model"]
        report = encode(video, path, model=model, quality=self.quality, devices=devices, force=True)
        found = scores.file_scores(path, partial(open_any, path), video.frames)
        own = {"values": report.values or None, "encode_seconds": report.seconds}
        return found | own | {"drawing_fps": None}


def anchor_jobs(video: NamedVideo, anchor: str, crfs: Sequence[int]) -> list[AnchorJob]:
    """For an anchor such as x265, x265:veryslow or av1:4."""
    codec, _, preset = anchor.partition(":")
    if codec not in _PRESETS:
        raise InputError(f"There is no anchor {codec!r:.40}. Choose from {', '.join(_PRESETS)}.")
    default, *presets = _PRESETS[codec]
    if (preset := preset or default) not in presets:
        raise InputError(f"{codec} has no preset {preset!r:.40}. Choose from {', '.join(presets)}.")
    if not crfs or not all(0 < x <= 51 for x in crfs):
        raise InputError("--crf takes one or more numbers from 1 to 51.")
    if codec == "av1":
        crfs = [min(round(_AV1_CRF * x), _AV1_MOST_CRF) for x in crfs]
    model = f"{codec} {preset}"
    return [
        AnchorJob(
            labels={"video": video.name, "model": model, "size": f"crf {crf}", "curve": model},
            video=video,
            codec=codec,
            preset=preset,
            crf=crf,
        )
        for crf in sorted(set(crfs), reverse=True)
    ]
