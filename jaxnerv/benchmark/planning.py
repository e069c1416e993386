"""From what a user names to the list of jobs, with every mistake found before any work."""

import dataclasses
import logging
from collections.abc import Sequence

from jaxnerv.benchmark.entrants import Entrant, solved
from jaxnerv.benchmark.networks import NetworkJob
from jaxnerv.benchmark.protocols import Protocol
from jaxnerv.benchmark.rate_points import AnchorJob, MethodJob, anchor_jobs
from jaxnerv.benchmark.videos import NamedVideo
from jaxnerv.errors import InputError
from jaxnerv.format.layout import layout_of
from jaxnerv.methods.options import Rate
from jaxnerv.models.contract import ModelConfig

_log = logging.getLogger(__name__)

ANCHORS, CRFS, QUALITIES = ("x264", "x265", "av1"), (22, 27, 32, 37, 42), (30.0, 33.0, 36.0, 39.0)
_SIZE_TOLERANCE = 0.1


def network_jobs(
    video: NamedVideo, entrants: Sequence[Entrant], protocol: Protocol, *, devices: int
) -> list[NetworkJob]:
    jobs = []
    for entrant in entrants:
        if isinstance(entrant.model, ModelConfig):
            configs = {"": entrant.model}
        else:
            shape = {"frames": len(video), "encoder_width": protocol.encoder_width}
            configs = {
                count_label(x): solved(entrant, video.size, params=x, **shape)
                for x in sorted(protocol.params)
            }
        for size, config in configs.items():
            labels = {
                "video": video.name,
                "model": entrant.label,
                "size": size,
                "curve": entrant.curve,
            }
            jobs.append(NetworkJob(labels=labels, video=video, config=config, protocol=protocol))
            jobs[-1].check(devices)
    return jobs


@dataclasses.dataclass(frozen=True, kw_only=True)
class Codecs:
    """None stands for the default."""

    methods: Sequence[str]
    qualities: Sequence[float] | None
    anchors: Sequence[str] | None
    crfs: Sequence[int] | None

    def jobs(self, video: NamedVideo, protocol: Protocol) -> list[AnchorJob | MethodJob]:
        hides = bool(protocol.hold_out or protocol.mask)
        if hides and (names := [*self.methods, *(self.anchors or ())]):
            raise InputError(
                f"{names[0]} can neither hold out frames nor fill a mask. Leave it out."
            )
        anchors = ANCHORS * (not hides) if self.anchors is None else self.anchors
        if self.crfs is not None and not anchors:
            raise InputError("--crf is for the anchors, and this run has none. Leave it out.")
        if self.qualities is not None and not (set(self.methods) - {"cavinr"} and self.qualities):
            raise InputError("--quality takes one or more PSNRs, for --models predictive or grid.")
        jobs: list[AnchorJob | MethodJob] = []
        for model in self.methods:
            for quality in [None] if model == "cavinr" else sorted(self.qualities or QUALITIES):
                size = f"quality {quality:g}" if Rate(quality=quality).quality else ""
                labels = {"video": video.name, "model": model, "size": size, "curve": model}
                jobs.append(MethodJob(labels=labels, video=video, quality=quality))
        for anchor in anchors:
            jobs += anchor_jobs(video, anchor, CRFS if self.crfs is None else self.crfs)
        return list({tuple(x.labels.values()): x for x in jobs}.values())


def note_surprises(jobs: Sequence[NetworkJob], protocol: Protocol) -> None:
    asked = {count_label(x): x for x in protocol.params}
    missed = {
        job.labels["model"]: f"{job.values:,} values for {job.video.name}, not {size}"
        for job in jobs
        if (size := job.labels["size"]) and abs(job.values / asked[size] - 1) > _SIZE_TOLERANCE
    }
    for model, miss in missed.items():
        _log.warning(f"{model} stores {miss}, as its `solve` comes no nearer.")
    if jobs and protocol.code_bits and all(layout_of(x.config).codes is None for x in jobs):
        _log.warning("None of these models stores codes, so --code-bits changes nothing.")


def count_label(count: int) -> str:
    """As the papers write sizes, such as 60k or 0.35M."""
    return f"{count / 1e6:.12g}M" if count > 200_000 else f"{count / 1e3:.12g}k"
