"""What the trainers' commands share: data, devices and the size of a run."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import jax
import tyro

from jaxnerv.cli.shell import CommonFlags, Groups, Result
from jaxnerv.cli.video_flags import Size
from jaxnerv.data.clips import Augmentation
from jaxnerv.errors import InputError
from jaxnerv.run import hosts
from jaxnerv.run.buckets import name_of
from jaxnerv.run.devices import choose_devices, dividing
from jaxnerv.run.driver import Options
from jaxnerv.run.folders import begun_config, saved_config
from jaxnerv.run.memory import device_bytes

Switch = Literal["on", "off"]
Preset = TypeVar("Preset")


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainingFlags(CommonFlags):
    """Each command gives `out` and `preset` its own defaults."""

    GROUPS: ClassVar[Groups] = {
        "Clips": "frames size frame_stride crop augment workers",
        "Checkpoints and logs": "checkpoint_seconds tensorboard",
        "Several hosts, and simulated devices": "coordinator processes process_id cpu_devices",
    }

    MAY_BE_URLS: ClassVar[tuple[str, ...]] = ("out",)

    data: Annotated[tyro.conf.Positional[Path | None], tyro.conf.arg(metavar="DATA")] = None
    """A folder of videos or of frame folders, or tfds:NAME. Without it: the bundled samples."""
    out: Path
    preset: str
    unseen: Path | None = None
    """A folder, a list of clips or tfds:NAME to score on, in place of a split of DATA."""
    gpus: int | None = None
    """How many GPUs to use, over all hosts. Without it: all of them, or else the CPU's cores."""
    cpu_devices: int | None = None
    """Simulate this many devices on the CPU."""
    steps: int | None = None
    """Steps of the optimiser; in meta-training, outer steps."""
    batch: int | None = None
    """Clips per step; at least one per device unless given."""
    frame_stride: int | None = None
    """Take every n-th frame."""
    crop: Size = None
    """Use only this much of the middle of each video, in its own pixels."""
    augment: Augmentation | None = None
    """mild: small crops, mirroring, time reversal. strong: also upside down, and other colours."""
    seed: int | None = None
    """Seeds the weights and the order of clips."""
    workers: int | None = None
    """Threads that load clips in each process. By default one for each core, up to 16."""
    tensorboard: bool = False
    """Also log for TensorBoard."""
    checkpoint_seconds: float = Options.checkpoint_seconds
    """The time between checkpoints."""
    coordinator: Annotated[str | None, tyro.conf.arg(metavar="HOST:PORT")] = None
    """For several processes: where process 0 listens. Under srun, none of these three is needed."""
    processes: int | None = None
    """How many there are. By itself, 1 keeps a task of srun apart from the others."""
    process_id: int | None = None
    """Which of them this is, from 0."""

    @property
    def cluster(self) -> hosts.Cluster:
        return hosts.Cluster(
            coordinator=self.coordinator, processes=self.processes, process_id=self.process_id
        )

    def choose(self, presets: dict[str, Preset]) -> Preset:
        if self.preset not in presets:
            raise InputError(
                f"There is no preset {self.preset!r}. Choose from {', '.join(presets)}."
            )
        return presets[self.preset]

    def as_begun(self, preset: Any, **former: Any) -> Any:
        """The preset with those of its former settings that the run in `out` was begun with."""
        begun = hosts.on_lead(lambda: begun_config(self.out)) or {}
        return dataclasses.replace(preset, **{k: x for k, x in former.items() if begun.get(k) == x})

    def train(
        self,
        pipeline: Callable[..., Result],
        resolve: Callable[[Any], Any],
        within_memory: Callable[[Any, float, int], Any],
        *,
        may_simulate: bool,
    ) -> Result:
        """Runs the pipeline with the settings that `resolve` makes of these flags.

        On accelerators, `within_memory(settings, bytes, clips)` then suits them to each device.
        """
        with hosts.joined(self.cluster):
            devices = choose_devices(
                gpus=self.gpus, cpu_devices=self.cpu_devices, may_simulate=may_simulate
            )
            settings = resolve(self)
            if self.batch is None:
                settings = dataclasses.replace(settings, batch=self._batch(settings.batch, devices))
            devices = dividing(devices, settings.batch)
            # Every process must compile the same program, so the lead's device stands for all.
            if memory := hosts.on_lead(lambda: device_bytes(devices[0])):
                settings = within_memory(settings, memory, settings.batch // len(devices))
            options = Options(
                devices=devices,
                tensorboard=self.tensorboard,
                checkpoint_seconds=self.checkpoint_seconds,
                workers=self.workers,
            )
            results = pipeline(
                settings, out=self.out, options=options, data=self.data, unseen=self.unseen
            )
        return results | {"out": name_of(self.out)}

    def _batch(self, preset: int, devices: list[jax.Device]) -> int:
        """A run keeps its batch on any devices; a new one gives work to all that were asked for."""
        asked = self.cpu_devices or self.gpus or devices[0].platform != "cpu"
        count = len(devices) if asked else hosts.process_count()
        saved = hosts.on_lead(lambda: saved_config(self.out)) or {}
        return saved.get("batch", -(-preset // count) * count)
