"""The commands that meet faults, and the tiny inputs that they read."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
from PIL import Image

import jaxnerv
from jaxnerv.restoration import objective
from jaxnerv.restoration.starts import TaskStart, save_task_start
from jaxnerv.restoration.table import TASKS

_TRAINING = "{inputs}/clips --out run --steps 4 --batch 2 --cpu-devices 2 --checkpoint-seconds 0"


@dataclasses.dataclass(frozen=True)
class Case:
    line: str
    before: tuple[str, ...] = ()
    """What the working folder holds at first. A name that ends in / is an empty folder."""

    @property
    def is_trainer(self) -> bool:
        return _TRAINING in self.line


# Between them, the tasks write each kind of part, over an old file and into a folder that exists.
CASES = {
    "encode": Case("encode {inputs}/in.npy -o out.nerv --segment-frames 2"),
    "encode-grid": Case(
        "encode {inputs}/in.npy -o out.nerv --segment-frames 2 --model grid --epochs 2 --force",
        ("out.nerv",),
    ),
    "meta-train": Case(
        f"meta-train {_TRAINING} --size 16x12 --params 5k --frames 2 --inner-steps 1 "
        "--temporal-guidance off --tensorboard"
    ),
    "cavinr-train": Case(f"cavinr-train {_TRAINING} --optimiser adamw --samples 16"),
    "task-train": Case(
        f"task-train {_TRAINING} --task upscale --preset scratch --examples 2 "
        "--start {inputs}/start.safetensors"
    ),
    "denoise": Case("denoise {inputs}/in.npy -o out.mp4 --force", ("out.mp4",)),
    "inpaint": Case("inpaint {inputs}/in.npy -o out.npy --mask {inputs}/mask.png"),
    "interpolate": Case("interpolate {inputs}/in.npy -o out.y4m --frames 0:4"),
    "upscale": Case("upscale {inputs}/in.npy -o frames/", ("frames/",)),
}


def write_inputs(folder: Path) -> None:
    (folder / "clips").mkdir(parents=True, exist_ok=True)
    frames = jaxnerv.read_video(jaxnerv.sample_clip(), size=(160, 120), frames=slice(24)).frames
    np.save(folder / "in.npy", frames[:6, 40:72, 56:104])
    for name, clip in zip("abc", np.split(frames, 3), strict=True):
        np.save(folder / "clips" / f"{name}.npy", clip)
    Image.fromarray(np.pad(np.ones((8, 8), bool), [(12, 12), (20, 20)])).save(folder / "mask.png")
    shape = dataclasses.replace(TASKS["upscale"].shape, widths=(4, 4, 4))
    start = jax.device_get(objective.first_start(jax.random.key(0), shape))
    save_task_start(
        folder / "start.safetensors", TaskStart(task="upscale", shape=shape, start=start)
    )
