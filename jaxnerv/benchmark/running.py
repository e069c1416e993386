"""Runs a benchmark's jobs on the devices, and keeps each one's row."""

import dataclasses
import itertools
import json
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxnerv.benchmark import planning, rehearsal, reports
from jaxnerv.benchmark.entrants import Model, entrants_of, registered
from jaxnerv.benchmark.identity import digest_of
from jaxnerv.benchmark.networks import NetworkJob
from jaxnerv.benchmark.phases import require_no_stop
from jaxnerv.benchmark.protocols import PROTOCOLS, Protocol
from jaxnerv.benchmark.rate_points import AnchorJob, MethodJob
from jaxnerv.benchmark.scores import Row
from jaxnerv.benchmark.videos import find_videos
from jaxnerv.errors import InputError
from jaxnerv.outputs import atomic_output, explained_failures, held_folder, refuse_url
from jaxnerv.run.devices import default_devices
from jaxnerv.run.machine import describe_machine
from jaxnerv.run.progress import progress_bar
from jaxnerv.run.signals import stop_requests
from jaxnerv.run.workers import spread, working_on
from jaxnerv.video import RawFormat

_log = logging.getLogger(__name__)

Team = tuple[jax.Device, ...]
_FOLDERS = ("rows", "files", "weights", "fits")


def run(
    videos: Sequence[str | os.PathLike[str]],
    models: Sequence[Model] | Mapping[str, Model],
    out: str | os.PathLike[str],
    *,
    protocol: Protocol = PROTOCOLS["brief"],
    anchors: Sequence[str] | None = None,
    crf: Sequence[int] | None = None,
    quality: Sequence[float] | None = None,
    only: Sequence[str] = (),
    frames: slice | None = None,
    raw: RawFormat | None = None,
    devices: Sequence[jax.Device] | None = None,
    devices_per_job: int = 1,
    rehearse: bool = False,
) -> dict[str, Any]:
    """Fits every model to every video, and writes tables and plots. Called again, it resumes.

    Args:
        videos: Files, folders of frames, or folders of either.
        models: Names, presets, "module:Config", config classes or configs. The keys of a mapping
            are their labels.
        out: A new folder, or that of an earlier benchmark, whose finished jobs are reused.
        protocol: The crop, sizes, training and compression.
        anchors: Such as "x265:veryslow". By default x264, x265 and av1, unless frames or pixels
            are hidden.
        crf: The anchors' points, on x264's scale.
        quality: The points of the models predictive and grid.
        only: The names of the videos to keep.
        frames: The frames to keep of each video, by index.
        raw: What the videos do not say about themselves.
        devices: To spread jobs over. By default every accelerator, or else one CPU device.
        devices_per_job: How many of them share each batch.
        rehearse: Only takes two steps of each network, and writes nothing.

    Returns:
        What results.json holds: `rows`, with one for each job, and their `means` over the videos.
        A rehearsal gives `rehearsal` in their place, with the steps and hours of each model.

    Examples:
        >>> brief = benchmark.Protocol(resize=32, params=(2_000,), epochs=1)
        >>> videos, options = [jaxnerv.sample_clip()], {"frames": slice(4), "anchors": []}
        >>> results = benchmark.run(videos, ["siren"], "tables", protocol=brief, **options)
        >>> len(results["rows"]), results["rows"][0]["psnr"] > 5
        (1, True)
    """
    refuse_url(out)
    folder, devices = Path(out), list(devices or default_devices())
    teams = _teams(devices, devices_per_job)
    videos = [videos] if isinstance(videos, str | os.PathLike) else videos
    entrants, methods = entrants_of(models)
    if rehearse and not entrants:
        raise InputError("None of these models has a network to rehearse. Leave out --rehearse.")
    codecs = planning.Codecs(methods=methods, qualities=quality, anchors=anchors, crfs=crf)
    found = find_videos(videos, protocol, out=folder, only=only, frames=frames, raw=raw)
    with registered(entrants):
        points = [x for video in found for x in codecs.jobs(video, protocol)]
        plan = partial(planning.network_jobs, devices=devices_per_job)
        networks = [x for video in found for x in plan(video, entrants, protocol)]
        planning.note_surprises(networks, protocol)
        results = {"protocol": dataclasses.asdict(protocol), **describe_machine(devices)}
        if rehearse:
            return results | {"rehearsal": rehearsal.rehearse(networks, teams[0])}
        _prepare(folder)
        with held_folder(folder / "fits", out):
            rows = _Rows(folder)
            _train(networks, rows, teams)
            _code(points, rows, devices)
            ordered = [rows.kept[tuple(x.labels.values())] for x in (*networks, *points)]
            is_bt601 = not raw or raw.matrix in (None, "bt601")
            return reports.write(
                folder,
                results,
                ordered,
                may_be_uvg=is_bt601 and not protocol.hold_out and not protocol.mask,
            )


@dataclasses.dataclass
class _Rows:
    folder: Path
    kept: dict[tuple[str, ...], Row] = dataclasses.field(default_factory=dict)

    def recall(self, job: Any, pixels: str) -> bool:
        """Whether an earlier run left this job's row, and its files."""
        try:
            row = json.loads(
                (self.folder / "rows" / f"{job.digest(pixels)[:16]}.json").read_bytes()
            )
            if (self.folder / row["file"]).stat().st_size != row["bytes"]:
                return False
            if "weights" in row and not (self.folder / row["weights"]).is_file():
                return False
        except (OSError, ValueError, KeyError, TypeError):
            return False
        self.kept[tuple(job.labels.values())] = row
        return True

    def measure(self, job: Any, pixels: str, measure: Callable[[Path], Row]) -> None:
        digest = job.digest(pixels)[:16]
        name = " ".join(filter(None, (job.labels[x] for x in ("video", "model", "size"))))
        stem = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:100]
        file = f"files/{stem}-{digest}{getattr(job, 'suffix', '.nerv')}"
        width, height = job.video.size
        shape = {"frames": len(job.video), "width": width, "height": height}
        row = job.labels | shape | measure(self.folder / file) | {"file": file}
        with atomic_output(self.folder / "rows" / f"{digest}.json") as temporary:
            temporary.write_text(json.dumps(row))
        self.kept[tuple(job.labels.values())] = row
        _log.info(f"{name}: {row['file_psnr']:.2f} dB at {row['bpp']:.4f} bpp.")


def _train(jobs: Sequence[NetworkJob], rows: _Rows, teams: Sequence[Team]) -> None:
    def measure(job: NetworkJob, truth: np.ndarray, pixels: str, team: Team) -> None:
        lent: Any = {"folder": rows.folder, "stops": stops, "report": advance}
        with working_on(team[0], lower="--params or --batch"):
            rows.measure(job, pixels, partial(job.measure, truth, pixels, devices=team, **lent))

    def pending() -> Iterator[Callable[[Team], None]]:
        for _, group in itertools.groupby(jobs, lambda x: x.video.name):
            own = list(group)
            truth = own[0].video.read().frames
            pixels = digest_of(truth)
            for job in own:
                require_no_stop(stops)
                if rows.recall(job, pixels):
                    advance(job.epochs)
                else:
                    yield partial(measure, job, truth, pixels)

    def advance(epochs: float) -> None:
        bar.update(min(epochs, bar.total - bar.n))

    total = sum(x.epochs for x in jobs)
    with (
        progress_bar("benchmark", total=total, unit="%", hidden=not jobs) as bar,
        stop_requests() as stops,
    ):
        spread(pending(), teams, stops)
    require_no_stop(stops)


def _code(jobs: Sequence[AnchorJob | MethodJob], rows: _Rows, devices: list[jax.Device]) -> None:
    """One at a time, since each uses the whole machine."""
    for _, group in itertools.groupby(jobs, lambda x: x.video.name):
        own = list(group)
        video = own[0].video.read()
        pixels = digest_of(video.frames, video.fps)
        for job in (x for x in own if not rows.recall(x, pixels)):
            rows.measure(job, pixels, partial(job.measure, video, devices=devices))


def _teams(devices: list[jax.Device], size: int) -> list[Team]:
    if size < 1 or len(devices) % size:
        raise InputError(
            f"--devices-per-job must divide the {len(devices)} devices, and {size} does not. "
            "Change it, or --gpus."
        )
    return [tuple(devices[at : at + size]) for at in range(0, len(devices), size)]


def _prepare(folder: Path) -> None:
    with explained_failures(folder):
        if folder.is_file() or (
            folder.is_dir() and any(folder.iterdir()) and not (folder / "rows").is_dir()
        ):
            raise InputError(
                f"{folder} holds something other than a benchmark. Choose another --out."
            )
        for name in _FOLDERS:
            (folder / name).mkdir(parents=True, exist_ok=True)
