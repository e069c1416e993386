"""`jaxnerv encode`."""

import dataclasses
import os
import sys
import time
from pathlib import Path
from typing import ClassVar

from jaxnerv.cli.manual import COMMON
from jaxnerv.cli.shell import Groups, Result
from jaxnerv.cli.video_flags import FrameRange, Input, Output, ReadingFlags, Resize
from jaxnerv.codec.decoding import open_any
from jaxnerv.codec.encoding import encode_video
from jaxnerv.errors import InputError
from jaxnerv.methods.options import Compression, EncodeOptions
from jaxnerv.run.cores import use_cores
from jaxnerv.run.devices import choose_devices


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ReadingFlags):
    """Stores a video as a .nerv file. Run again after an interruption, it resumes."""

    GROUPS: ClassVar[Groups] = {
        COMMON: "quality bpp resize frames crop no_audio force",
        "Other models": "model params epochs seconds init weights fit_every seed audio",
        "Compressing the papers' networks": "bits code_bits per_channel prune qat",
        "Segments and devices": "segment_frames gpus cpu_devices",
        "What the input leaves unsaid": "fps",
    }

    input: Input
    """A video file, a folder of frames, a .npy or a .yuv."""
    output: Output
    """The .nerv to write."""
    force: bool = False
    """Replace an existing output."""
    model: str | None = None
    """A model or a preset: predictive, grid, nerv, hnerv, dnerv, hinerv, cnerv, cavinr, nerv-s, ...
    Unset, it is predictive, which trains nothing. Flags for training, such as --epochs, --seconds
    or --params, choose grid; and those from --bits to --qat choose nerv."""
    params: str | None = None
    """How many values the whole file stores, such as 300k."""
    bpp: float | None = None
    """The picture's size, in bits per pixel. Sound is counted apart."""
    quality: float | None = None
    """The PSNR to reach, in place of --bpp. Unset, it is 38, or less if the file would be larger
    than the input. For grid, it is about what busy footage reaches, and 30 if unset."""
    epochs: int | None = None
    """Passes over the frames, fine-tuning included. For cavinr, they refine its tokens."""
    seconds: float | None = None
    """The time for the whole command, with a model that trains. With --epochs, whichever ends
    first. With neither, about two minutes, or 10 epochs if those take longer."""
    init: str | None = None
    """A MetaNeRV start (natural, ultrasound or a file), which fits soon but makes large files. Or
    none, for a grid file that holds its whole decoder."""
    weights: str | None = None
    """Your own model from cavinr-train. With --model predictive, your own shared networks; and with
    --model grid, your own start."""
    resize: Resize = None
    """Encode at this size. One number is the longer side, and keeps the shape."""
    frames: FrameRange = None
    """Encode only these frames."""
    fps: str | None = None
    """Store this constant rate, such as 24 or 30000/1001, in place of the input's timing."""
    audio: bool = False
    """Copy the input's sound into the file. Only predictive does so unasked."""
    no_audio: bool = False
    """Drop the input's sound."""
    bits: int | None = None
    """From 2 to 16, for every tensor. By default, smaller tensors get more."""
    code_bits: int | None = None
    """The same for the frames' codes alone, where the model stores any."""
    per_channel: bool = False
    """A quantisation step for each output channel, not each tensor."""
    prune: float = Compression.prune
    """The share of the kernels' weights to set to zero. For hinerv, of all its parameters."""
    qat: float = Compression.qat
    """The share of the budget, at its end, that trains the quantised network."""
    segment_frames: int | None = None
    """The most frames in a segment, which is coded apart from the others."""
    fit_every: int = 1
    """Train on one frame in this many. The model's encoder does the others alone."""
    seed: int = 0
    """For the first weights and the order of frames."""
    gpus: int | None = None
    """Spread segments over this many GPUs. By default, all."""
    cpu_devices: int | None = None
    """Encode this many segments at once on the CPU, in one process. By default, one segment uses
    all the cores, or predictive starts a process for each."""


def run(flags: Flags) -> Result:
    started = time.monotonic() - _age_of_command()
    given = flags.arguments()
    options = EncodeOptions.of(**given)
    if flags.audio and flags.no_audio:
        raise InputError("Give --audio or --no-audio, not both.")
    audio = flags.audio if flags.audio or flags.no_audio else None
    use_cores()
    devices = None
    if flags.gpus is not None or flags.cpu_devices is not None:
        devices = choose_devices(gpus=flags.gpus, cpu_devices=flags.cpu_devices)
    reading = {name: given.get(name) for name in ("frames", "crop", "raw", "fps")}
    video = open_any(flags.input, size=given.get("resize"), **reading)
    report = encode_video(
        video,
        flags.output,
        options,
        audio=audio,
        devices=devices,
        force=flags.force,
        started=started,
    )
    return {"output": flags.output, **dataclasses.asdict(report)}


def summary(result: Result) -> str:
    sound = ", and {audio_bytes:,} bytes of audio" if result["audio_bytes"] else ""
    return (
        "Wrote {output}: {frames} frames of {width}x{height} in {bytes:,} bytes ({bpp:.4f} bpp"
        + sound
        + ").\nPSNR {psnr:.2f} dB, MS-SSIM {ms_ssim:.4f}, {seconds:.1f} s."
    ).format(**result)


def _age_of_command() -> float:
    """Seconds since the process began, if it was started for this command: imports count too."""
    if sys.argv[1:2] != ["encode"]:
        return 0.0
    if sys.platform == "linux" and (stat := Path("/proc/self/stat")).exists():
        start_ticks = int(stat.read_bytes().rpartition(b")")[2].split()[19])
        return time.clock_gettime(time.CLOCK_BOOTTIME) - start_ticks / os.sysconf("SC_CLK_TCK")
    return time.process_time()  # importing is nearly all computation
